// The sliders, the search, and which figures follow each.

const FIGURES = {
  groups: [drawMap, () => drawHeat("groups"), drawComposition],
  obs: [
    drawFound,
    () => drawHeat("obs"),
    drawRows,
    drawRowMap,
    drawKey,
    drawComposition,
    drawDifferences,
  ],
};
const LEVELS = Object.keys(FIGURES),
  EVERY_FIGURE = [...FIGURES.groups, ...FIGURES.obs, drawProfiles];
const NEIGHBOURS = 5,
  SUGGESTIONS = 12,
  FIRM = 90; // percent
const waiting = new Set();
let drawing = false;

/** One figure at a time, so that a moving slider never waits for more than one. */
async function redraw(figures) {
  figures.forEach((figure) => waiting.add(figure));
  if (drawing) return;
  drawing = document.body.ariaBusy = true;
  try {
    for (const figure of waiting) {
      await new Promise((resume) => setTimeout(resume));
      waiting.delete(figure);
      await figure();
    }
  } finally {
    drawing = document.body.ariaBusy = false;
  }
}

function showCut(level) {
  // These are the page's own parts, with users' labels already escaped.
  for (const [id, html] of Object.entries(cutOf(level).parts))
    if (byId(id)) byId(id).innerHTML = html;
  byId(`count_${level}`).textContent = byId(`cut_${level}`).value = state[level];
  if (byId("naming").ariaPressed === "true") addNameFields(level);
  showStatus();
}

function addNameFields(level) {
  const { numbers, names } = cutOf(level);
  for (const card of document.querySelectorAll(`.cards.${level} li`)) {
    const number = Number(card.dataset.number);
    const field = Object.assign(element("input"), {
      value: typedNames(level)[number] ?? names[numbers.indexOf(number)],
      placeholder: "name",
      ariaLabel: `The name of ${NOUNS[level]} ${number}`,
      oninput: () => {
        typedNames(level)[number] = field.value.trim();
        showStatus();
      },
      onchange: () => {
        describeGroup();
        redraw(FIGURES[level]);
      },
    });
    card.lastElementChild.prepend(field);
  }
}

/** The page holds no path, but one that is opened in its run's folder can tell where that is. */
function runKey() {
  if (story.run !== "here" || location.protocol !== "file:") return "run=RUN_FOLDER";
  const key = `run=${decodeURIComponent(location.pathname).replace(/\/[^/]*$/, "")}`;
  return /^[\w=/.-]+$/.test(key) ? key : `'${key.replaceAll("'", `'"'"'`)}'`;
}

/** Says whether the cut shown is the saved one, and remembers it for a reload. */
function showStatus() {
  const keys = LEVELS.filter((level) => state[level] !== story.shown[level]).map((level) =>
    story.run
      ? `metaclusters.${level}=${cutOf(level).asked}`
      : `${level}=${JSON.stringify(cutOf(level).asked)}`,
  );
  const renamed = LEVELS.some((level) => Object.keys(typedNames(level)).length);
  if (renamed) keys.push(story.run ? "names=names.csv" : 'names="names.csv"');
  byId("command").textContent = story.run
    ? `torchsan cut ${runKey()} ${keys.join(" ")}`
    : `fit.cut(${keys.join(", ")})`;
  byId("own_cut").hidden = keys.length > 0;
  byId("saving").hidden = !keys.length;
  byId("save_names").hidden = byId("with_names").hidden = !renamed;
  const { groups, obs, names } = state;
  history.replaceState({ groups, obs, names, page: story.page }, "");
}

function showAll() {
  LEVELS.forEach(showCut);
  describeGroup();
  redraw(EVERY_FIGURE);
}

function describeGroup() {
  if (state.group === null) return;
  const j = state.group,
    kind = kindOf(j),
    dot = story.mapped.indexOf(j),
    shares = compositionOf(j);
  const largest = range(state.obs)
    .sort((a, b) => shares[b] - shares[a])
    .slice(0, 3)
    .filter((i) => shares[i] > 0);
  const facts = story.facts
    .filter(({ values }) => (values[dot] ?? null) !== null)
    .map(({ name, values, levels }) => ` ${name}: ${levels?.[values[dot]] ?? values[dot]}.`);
  const links = state.neighbours.flatMap(({ group, apart }, i) => [
    i ? ", " : "Nearest: ",
    button(story.names[group], () => choose(group)),
    ` (${apart.toFixed(2)})`,
  ]);
  const chance = chanceOf(j),
    own = `kind ${titleAt("groups", kind)}`;
  const verdict =
    chance >= FIRM
      ? `is of ${own}`
      : `is in doubt, with a probability of ${chance}% for its likeliest, ${own}`;
  byId("found_text").replaceChildren(
    element(
      "p",
      element("b", story.names[j]),
      ` ${verdict}: ${cutOf("groups").words[kind]}. Rows: ${sizeOf(j).toLocaleString("en")}.`,
      ...facts,
    ),
    element(
      "p",
      largest.length
        ? `Made of ${largest.map((i) => `${percent(shares[i])} population ${titleAt("obs", i)} (${cutOf("obs").words[i]})`).join("; ")}.`
        : "All of its cells are empty, so it has no shares.",
    ),
    element("p", ...links, dot < 0 ? ". The map rings the nearest group that has a dot." : ""),
  );
}

function choose(j, { scroll = true } = {}) {
  Object.assign(state, { group: j, neighbours: j === null ? [] : neighboursOf(j, NEIGHBOURS) });
  byId("found").hidden = byId("found_plot").hidden = j === null;
  if (j !== null && scroll) {
    byId("search").value = story.names[j];
    byId("found").scrollIntoView({ block: "nearest" });
  }
  describeGroup();
  redraw([drawFound, drawMap]);
}

/** Without accents, case, spaces or punctuation, unless that is all that it has. */
const folded = (text) =>
  text
    .normalize("NFKD")
    .replace(/[^\p{L}\p{N}]/gu, "")
    .toLowerCase() || text;
let foldedNames;

/** The name as typed; or else those that equal it, begin with it, or contain it, whatever their case. */
function matchesOf(typed) {
  foldedNames ??= story.names.map(folded);
  const wanted = folded(typed),
    found = new Set([story.names.indexOf(typed), foldedNames.indexOf(wanted)]);
  found.delete(-1);
  for (const test of ["startsWith", "includes"]) {
    for (let j = 0; j < foldedNames.length && found.size < SUGGESTIONS; j++)
      if (foldedNames[j][test](wanted)) found.add(j);
  }
  return [...found];
}

function search() {
  const typed = byId("search").value.trim(),
    found = typed ? matchesOf(typed) : [];
  byId("suggestions").replaceChildren(...found.map((j) => new Option("", story.names[j])));
  choose(found[0] ?? null, { scroll: false });
  if (!typed) return;
  const held = story.names.length,
    partial = ` This page has room for ${held.toLocaleString("en")} of the groups; groups.csv has all.`;
  if (!found.length)
    byId("found_text").replaceChildren(
      element("p", `No group's name contains “${typed}”.${held < story.nGroups ? partial : ""}`),
    );
  else if (held < story.nGroups) byId("found_text").append(element("p", partial));
  byId("found").hidden = false;
  byId("found").scrollIntoView({ block: "nearest" });
}

if (history.state?.page === story.page) Object.assign(state, history.state);
addEventListener("hashchange", showStatus);
for (const level of LEVELS) {
  const slider = byId(`cut_${level}`),
    numbers = Object.keys(story.cuts[level]).map(Number);
  Object.assign(slider, { min: numbers[0], max: numbers.at(-1), disabled: numbers.length < 2 });
  slider.oninput = () => {
    // A number that has no cut is passed over, in the direction of the move.
    const wanted = Number(slider.value);
    state[level] =
      wanted > state[level]
        ? numbers.find((number) => number >= wanted)
        : numbers.findLast((number) => number <= wanted);
    showCut(level);
    describeGroup();
    redraw(FIGURES[level]);
  };
}
byId("naming").ariaPressed = LEVELS.some((level) => Object.keys(typedNames(level)).length);
byId("naming").onclick = ({ target }) => {
  target.ariaPressed = target.ariaPressed !== "true";
  LEVELS.forEach(showCut);
};
byId("save_names").onclick = saveNames;
byId("undo").onclick = () => {
  Object.assign(state, story.shown, { names: { groups: {}, obs: {} } });
  showAll();
};
addEventListener("click", ({ target: { dataset } }) => {
  if (dataset.group === undefined) return;
  byId("search").value = dataset.group;
  search();
});
if (story.rowMap) {
  byId("colour_rows").append(...story.rowMap.facts.map(({ name }) => new Option(name)));
  byId("row_colouring").hidden = false;
  byId("colour_rows").onchange = () => redraw([drawRowMap]);
}
if (story.facts.length) {
  for (const id of ["colour_by", "fact"])
    byId(id).append(...story.facts.map(({ name }) => new Option(name)));
  byId("fact").selectedIndex = cutOf("obs").tests[0]?.[0] ?? 0;
  byId("colouring").hidden = byId("choosing").hidden = false;
  byId("colour_by").onchange = () => redraw([drawMap]);
  byId("fact").onchange = () => redraw([drawDifferences]);
}
let typing,
  pageWidth = innerWidth;
byId("search").oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(search, 200);
};
byId("controls").onsubmit = (event) => {
  event.preventDefault();
  clearTimeout(typing);
  search();
};
addEventListener("resize", () => pageWidth !== (pageWidth = innerWidth) && redraw(EVERY_FIGURE));
byId("controls").hidden = false;
showAll();

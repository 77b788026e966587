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
const LEVELS = Object.keys(FIGURES);
const EVERY_FIGURE = [...FIGURES.groups, ...FIGURES.obs, drawProfiles];
const NEIGHBOURS = 5;
const SUGGESTIONS = 12;
const CONFIDENT = 90; // percent
const waiting = new Set();

/** One figure at a time, so that a moving slider never waits for more than one. */
async function redraw(figures) {
  figures.forEach((figure) => waiting.add(figure));
  if (document.body.ariaBusy === "true") return;
  document.body.ariaBusy = true;
  try {
    for (const figure of waiting) {
      await new Promise((resume) => setTimeout(resume));
      waiting.delete(figure);
      await figure();
    }
  } finally {
    document.body.ariaBusy = false;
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

const hasTypedNames = () => LEVELS.some((level) => Object.keys(typedNames(level)).length);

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
  if (data.run !== "here" || location.protocol !== "file:") return "run=RUN_FOLDER";
  const key = `run=${decodeURIComponent(location.pathname).replace(/\/[^/]*$/, "")}`;
  return /^[\w=/.-]+$/.test(key) ? key : `'${key.replaceAll("'", `'"'"'`)}'`;
}

/** Says whether the cut shown is the saved one, and remembers it for a reload. */
function showStatus() {
  const keys = LEVELS.filter((level) => state[level] !== data.shown[level]).map((level) => {
    const { asked } = cutOf(level);
    return data.run ? `metaclusters.${level}=${asked}` : `${level}=${JSON.stringify(asked)}`;
  });
  const renamed = hasTypedNames();
  if (renamed) keys.push(data.run ? "names=names.csv" : 'names="names.csv"');
  byId("command").textContent = data.run
    ? `torchsan cut ${runKey()} ${keys.join(" ")}`
    : `fit.cut(${keys.join(", ")})`;
  byId("own_cut").hidden = keys.length > 0;
  byId("saving").hidden = !keys.length;
  byId("save_names").hidden = byId("with_names").hidden = !renamed;
  const { groups, obs, names } = state;
  history.replaceState({ groups, obs, names, page: data.page }, "");
}

function showAll() {
  LEVELS.forEach(showCut);
  describeGroup();
  redraw(EVERY_FIGURE);
}

function describeGroup() {
  if (state.group === null) return;
  const j = state.group;
  const kind = kindOf(j);
  const dot = data.mapped.indexOf(j);
  const shares = compositionOf(j);
  const largest = range(state.obs)
    .sort((a, b) => shares[b] - shares[a])
    .slice(0, 3)
    .filter((i) => shares[i] > 0);
  const facts = data.facts
    .filter(({ values }) => (values[dot] ?? null) !== null)
    .map(({ name, values, levels }) => ` ${name}: ${levels?.[values[dot]] ?? values[dot]}.`);
  const links = state.neighbours.flatMap(({ group, gap }, i) => [
    i ? ", " : "Nearest: ",
    button(data.names[group], () => choose(group)),
    ` (${gap.toFixed(2)})`,
  ]);
  const probability = kindProbabilityOf(j);
  const title = `kind ${titleAt("groups", kind)}`;
  const verdict =
    probability >= CONFIDENT
      ? `is of ${title}`
      : `is in doubt, with a probability of ${probability}% for its likeliest, ${title}`;
  const parts = largest.map(
    (i) =>
      `${percent(shares[i])} population ${titleAt("obs", i)} (${cutOf("obs").descriptions[i]})`,
  );
  const madeOf = parts.length
    ? `Made of ${parts.join("; ")}.`
    : "All of its cells are empty, so it has no shares.";
  byId("found_text").replaceChildren(
    element(
      "p",
      element("b", data.names[j]),
      ` ${verdict}: ${cutOf("groups").descriptions[kind]}. Rows: ${sizeOf(j).toLocaleString("en")}.`,
      ...facts,
    ),
    element("p", madeOf),
    element("p", ...links, dot < 0 ? ". The map rings the nearest group that has a dot." : ""),
  );
}

function choose(j, { scroll = true } = {}) {
  Object.assign(state, { group: j, neighbours: j === null ? [] : neighboursOf(j, NEIGHBOURS) });
  byId("found").hidden = byId("found_plot").hidden = j === null;
  if (j !== null && scroll) {
    byId("search").value = data.names[j];
    byId("found").scrollIntoView({ block: "nearest" });
  }
  describeGroup();
  redraw([drawFound, drawMap]);
}

/** Without accents, case, spaces or punctuation, unless that is all that it has. */
const normalized = (text) =>
  text
    .normalize("NFKD")
    .replace(/[^\p{L}\p{N}]/gu, "")
    .toLowerCase() || text;
let normalizedNames;

/** The name as typed; then those that equal it, begin with it or contain it, in any case. */
function matchesOf(typed) {
  normalizedNames ??= data.names.map(normalized);
  const wanted = normalized(typed);
  const matches = new Set([data.names.indexOf(typed), normalizedNames.indexOf(wanted)]);
  matches.delete(-1);
  for (const test of ["startsWith", "includes"]) {
    for (let j = 0; j < normalizedNames.length && matches.size < SUGGESTIONS; j++)
      if (normalizedNames[j][test](wanted)) matches.add(j);
  }
  return [...matches];
}

function search() {
  const typed = byId("search").value.trim();
  const matches = typed ? matchesOf(typed) : [];
  byId("suggestions").replaceChildren(...matches.map((j) => new Option("", data.names[j])));
  choose(matches[0] ?? null, { scroll: false });
  if (!typed) return;
  const nListed = data.names.length;
  const partial = ` This page has room for ${nListed.toLocaleString("en")} of the groups; groups.csv has all.`;
  if (!matches.length)
    byId("found_text").replaceChildren(
      element("p", `No group's name contains “${typed}”.${nListed < data.nGroups ? partial : ""}`),
    );
  else if (nListed < data.nGroups) byId("found_text").append(element("p", partial));
  byId("found").hidden = false;
  byId("found").scrollIntoView({ block: "nearest" });
}

if (history.state?.page === data.page) Object.assign(state, history.state);
addEventListener("hashchange", showStatus);
for (const level of LEVELS) {
  const slider = byId(`cut_${level}`);
  const numbers = Object.keys(data.cuts[level]).map(Number);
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
byId("naming").ariaPressed = hasTypedNames();
byId("naming").onclick = ({ target }) => {
  target.ariaPressed = target.ariaPressed !== "true";
  LEVELS.forEach(showCut);
};
byId("save_names").onclick = saveNames;
byId("undo").onclick = () => {
  Object.assign(state, data.shown, { names: { groups: {}, obs: {} } });
  showAll();
};
addEventListener("click", ({ target: { dataset } }) => {
  if (dataset.group === undefined) return;
  byId("search").value = dataset.group;
  search();
});
if (data.rowMap) {
  byId("colour_rows").append(...data.rowMap.facts.map(({ name }) => new Option(name)));
  byId("row_colouring").hidden = false;
  byId("colour_rows").onchange = () => redraw([drawRowMap]);
}
if (data.facts.length) {
  for (const id of ["colour_by", "fact"])
    byId(id).append(...data.facts.map(({ name }) => new Option(name)));
  byId("fact").selectedIndex = cutOf("obs").tests[0]?.[0] ?? 0;
  byId("colouring").hidden = byId("choosing").hidden = false;
  byId("colour_by").onchange = () => redraw([drawMap]);
  byId("fact").onchange = () => redraw([drawDifferences]);
}
let searchTimer;
let pageWidth = innerWidth;
byId("search").oninput = () => {
  clearTimeout(searchTimer);
  searchTimer = setTimeout(search, 200);
};
byId("controls").onsubmit = (event) => {
  event.preventDefault();
  clearTimeout(searchTimer);
  search();
};
addEventListener("resize", () => {
  if (innerWidth !== pageWidth) redraw(EVERY_FIGURE);
  pageWidth = innerWidth;
});
byId("controls").hidden = false;
showAll();

// The sliders, the search, and which figures follow each.

const FIGURES = {
  groups: [drawMap, () => drawHeat("groups"), drawComposition],
  obs: [drawFound, () => drawHeat("obs"), drawRows, drawComposition, drawDifferences],
};
const NEIGHBOURS = 5,
  SUGGESTIONS = 12;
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
  byId(`count_${level}`).textContent = state[level];
  const { run } = story,
    { groups, obs } = state;
  byId("command").textContent = run
    ? `torchsan cut ${run} metaclusters.groups=${groups} metaclusters.obs=${obs}`
    : `fit.cut(groups=${groups}, obs=${obs})`;
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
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
  const links = state.neighbours.flatMap(({ group, apart }, i) => {
    const link = Object.assign(element("button", story.names[group]), {
      type: "button",
      onclick: () => choose(group),
    });
    return [i ? ", " : "Nearest: ", link, ` (${apart.toFixed(2)})`];
  });
  byId("found_text").replaceChildren(
    element(
      "p",
      element("b", story.names[j]),
      ` is of kind ${cutOf("groups").titles[kind]}: ${cutOf("groups").words[kind]}. Rows: ${sizeOf(j).toLocaleString("en")}.`,
      ...facts,
    ),
    element(
      "p",
      largest.length
        ? `Made of ${largest.map((i) => `${percent(shares[i])} population ${cutOf("obs").titles[i]} (${cutOf("obs").words[i]})`).join("; ")}.`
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

const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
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

for (const level of ["groups", "obs"]) {
  const slider = byId(`cut_${level}`),
    numbers = Object.keys(story.cuts[level]).map(Number);
  Object.assign(slider, {
    max: numbers.length - 1,
    value: numbers.indexOf(state[level]),
    disabled: numbers.length < 2,
  });
  slider.oninput = () => {
    slider.ariaValueText = state[level] = numbers[slider.value];
    byId("saving").hidden = false;
    showCut(level);
    describeGroup();
    redraw(FIGURES[level]);
  };
  showCut(level);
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
addEventListener(
  "resize",
  () => pageWidth !== (pageWidth = innerWidth) && redraw([...FIGURES.groups, ...FIGURES.obs]),
);
byId("controls").hidden = false;
redraw([...FIGURES.groups, ...FIGURES.obs]);

// What the page saves: figures for a paper, and the table of names.

const FILE_NAMES = { map: "group_map", heat_groups: "kinds", heat_obs: "populations" };
const LEGEND_WIDTH = 280,
  PRINT_SCALE = 300 / 96; // dots an inch on paper, over those of a screen

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

const button = (text, onclick) =>
  Object.assign(element("button", text), { type: "button", onclick });

function addTools(id, canvas) {
  const tools = byId(`${id}_tools`);
  if (!tools) return;
  tools.hidden = false;
  tools.firstChild.append(
    "Save as ",
    button("SVG", () => saveFigure(id, canvas, "svg")),
    " or ",
    button("PNG", () => saveFigure(id, canvas, "png")),
    ".",
  );
}

/** On white, and with the legend that the page's cards stand in for. */
function saveFigure(id, { data, layout, keys }, format) {
  const marks = keys.flatMap((level) =>
    range(state[level]).map((place) => ({
      mode: "markers",
      x: [null],
      y: [null],
      marker: { color: cutOf(level).colours[place], symbol: "square", size: 10 },
      name: short(`${titleAt(level, place)}: ${cutOf(level).words[place]}`, 44),
      legendgroup: level,
      legendgrouptitle: { text: NOUNS[level] },
    })),
  );
  const paper = { ...structuredClone(layout), paper_bgcolor: "white", plot_bgcolor: "white" };
  const legend = { font: { size: 11 }, traceorder: "grouped" };
  if (marks.length) Object.assign(paper, { showlegend: true, legend });
  return Plotly.downloadImage(
    {
      data: [...data.map((trace) => ({ showlegend: false, ...trace })), ...marks],
      layout: paper,
      config: { typesetMath: false },
    },
    {
      format,
      filename: FILE_NAMES[id] ?? id,
      width: Math.max(layout.width, PRINT_WIDTH) + LEGEND_WIDTH * !!marks.length,
      height: Math.max(layout.height, 90 + 20 * marks.length), // or the legend would scroll
      scale: format === "png" ? PRINT_SCALE : 1,
    },
  );
}

const typedNames = (level) => (state.names[level][state[level]] ??= {});

/** The table that `torchsan cut names=` reads, with a spreadsheet's formulas defused as in ours. */
function saveNames() {
  const cell = (name) => `"${name.replace(/^'*\s*[=+\-@]/, "'$&").replaceAll('"', '""')}"`;
  const rows = ["obs", "groups"].flatMap((level) =>
    cutOf(level).numbers.map((number, place) => {
      const name = typedNames(level)[number] ?? cutOf(level).names[place];
      return `${level === "obs" ? `${number},` : `,${number}`},${cell(name)}\n`;
    }),
  );
  const table = new Blob(["obs_metacluster,group_metacluster,name\n", ...rows]);
  Object.assign(element("a"), { href: URL.createObjectURL(table), download: "names.csv" }).click();
}

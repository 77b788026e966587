// What the page saves: figures for a paper, and the table of names.

const FILE_NAMES = { map: "group_map", heat_groups: "kinds", heat_obs: "populations" };
const LEGEND_WIDTH = 280;
const PRINT_SCALE = 300 / 96; // dots an inch on paper, over those of a screen

function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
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
function saveFigure(id, { data: traces, layout, legendLevels }, format) {
  const marks = legendLevels.flatMap((level) =>
    range(state[level]).map((index) => ({
      mode: "markers",
      x: [null],
      y: [null],
      marker: { color: cutOf(level).colours[index], symbol: "square", size: 10 },
      name: truncated(`${titleAt(level, index)}: ${cutOf(level).descriptions[index]}`, 44),
      legendgroup: level,
      legendgrouptitle: { text: NOUNS[level] },
    })),
  );
  const paper = { ...structuredClone(layout), paper_bgcolor: "white", plot_bgcolor: "white" };
  const legend = { font: { size: 11 }, traceorder: "grouped" };
  if (marks.length) Object.assign(paper, { showlegend: true, legend });
  return Plotly.downloadImage(
    {
      data: [...traces.map((trace) => ({ showlegend: false, ...trace })), ...marks],
      layout: paper,
      config: { typesetMath: false },
    },
    {
      format,
      filename: FILE_NAMES[id] ?? id,
      width: Math.max(layout.width, PRINT_WIDTH) + (marks.length ? LEGEND_WIDTH : 0),
      height: Math.max(layout.height, 90 + 20 * marks.length), // or the legend would scroll
      scale: format === "png" ? PRINT_SCALE : 1,
    },
  );
}

const typedNames = (level) => (state.names[level][state[level]] ??= {});

/** The table that `torchsan cut names=` reads, with formulas escaped as in our CSV files. */
function saveNames() {
  const cell = (name) => `"${name.replace(/^'*\s*[=+\-@]/, "'$&").replaceAll('"', '""')}"`;
  const rows = ["obs", "groups"].flatMap((level) =>
    cutOf(level).numbers.map((number, index) => {
      const name = typedNames(level)[number] ?? cutOf(level).names[index];
      return `${level === "obs" ? `${number},` : `,${number}`},${cell(name)}\n`;
    }),
  );
  const table = new Blob(["obs_metacluster,group_metacluster,name\n", ...rows]);
  Object.assign(element("a"), { href: URL.createObjectURL(table), download: "names.csv" }).click();
}

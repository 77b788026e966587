// The figures, as plotly.js draws them. Matplotlib draws the same for a page without scripts.

/** Plotly reads tags in any text, so a user's label goes through this. */
const escaped = (text) => text.replace(/[&<>]/g, (mark) => `&#${mark.charCodeAt(0)};`);
const truncated = (text, most) =>
  escaped(text.length > most ? `${text.slice(0, most - 1)}…` : text);
/** As `shortened` in Python: cut so that they can still be told apart. */
function distinct(texts, most) {
  const longest = Math.max(...texts.map((text) => text.length));
  for (let width = most; width < longest; width++) {
    for (const tail of [0, width >> 1]) {
      const cut = texts.map((x) =>
        x.length <= width ? x : `${x.slice(0, width - 1 - tail)}…${x.slice(x.length - tail)}`,
      );
      if (new Set(cut).size === new Set(texts).size) return cut.map(escaped);
    }
  }
  return texts.map(escaped);
}
const nameOf = (j) => data.names[j];
const aboutGroup = (j, text) => `<b>${truncated(nameOf(j), 80)}</b><br>${text}`;
const aboutShare = (share, index) => `${percent(share)} ${aboutSet("obs", index)}`;
const percent = (share) => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
const namesOf = (groups, most) => distinct(groups.map(nameOf), most);
const clamp = (x, low, high) => Math.min(Math.max(x, low), high);
const LINED = {
  zeroline: false,
  showgrid: false,
  showline: true,
  linecolor: "#b6bec9",
  ticks: "outside",
  automargin: true,
};
const titled = (text) => ({ title: { text, standoff: 5 }, automargin: true });
const colourBar = (text) => ({ thickness: 10, outlinewidth: 0, title: { text, side: "right" } });
const UNSCALED = { showticklabels: false, ticks: "", showgrid: false, zeroline: false };
const SHARE_TITLE = titled("share of the group's rows");
const GREY = "#c9ced6";
const PRINT_WIDTH = 680; // pixels between the margins of A4
const NOUNS = { groups: "kind", obs: "population" };
const titleOf = (level, index) => escaped(titleAt(level, index));
const aboutSet = (level, index) =>
  `${NOUNS[level]} ${titleOf(level, index)}: ${escaped(cutOf(level).descriptions[index])}`;

/**
 * A figure takes the place of its picture. One that is wider than the page scrolls.
 * A saved copy gets a legend for each of the `legendLevels`.
 */
async function draw(id, traces, layout, [minWidth, maxWidth] = [0, Infinity], legendLevels = []) {
  const figure = byId(id);
  if (!figure) return;
  let canvas = figure.querySelector(":scope > .canvas");
  const isNew = !canvas;
  if (isNew) {
    canvas = Object.assign(element("div"), { className: "canvas" });
    figure.append(canvas);
  }
  const common = {
    width: clamp(figure.clientWidth, minWidth, maxWidth),
    margin: { l: 10, r: 10, t: 10, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1d2530" },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    hovermode: "closest",
    showlegend: false,
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  };
  const config = { displayModeBar: false, typesetMath: false };
  // A copy, since Plotly writes into the axes that it is given.
  await Plotly.react(canvas, traces, structuredClone({ ...common, ...layout }), config);
  canvas.legendLevels = legendLevels;
  canvas.style.setProperty("--on-paper", Math.min(1, PRINT_WIDTH / common.width));
  figure.querySelector(":scope > img, :scope > p")?.remove();
  if (!isNew) return;
  canvas.on(
    "plotly_click",
    ({ points: [{ customdata }] }) => Number.isInteger(customdata) && choose(customdata),
  );
  addTools(id, canvas);
}

/** Traces of dots coloured by a fact. `trace(subset, marker, name)` makes one. */
function colouredBy(fact, trace) {
  const dots = range(fact.values.length);
  const having = (value) => dots.filter((dot) => fact.values[dot] === value);
  const unknown = having(null).length ? [trace(having(null), { color: GREY }, "unknown")] : [];
  if (fact.levels) {
    const names = distinct(fact.levels, 40);
    return [
      ...unknown,
      ...names.map((name, code) => trace(having(code), { color: fact.colours[code] }, name)),
    ];
  }
  const known = dots.filter((dot) => fact.values[dot] !== null);
  const color = known.map((dot) => fact.values[dot]);
  const marker = { color, colorscale: "Viridis", colorbar: colourBar(truncated(fact.name, 40)) };
  return [...unknown, trace(known, marker)];
}

/** The layout of both maps. A constant `uirevision` keeps the user's zoom through a redraw. */
function mapLayout(fact, axis, height) {
  return {
    height,
    uirevision: true,
    margin: { l: 25, r: 25, t: 20, b: 25 },
    xaxis: { ...UNSCALED, ...titled(`${axis} 1`) },
    yaxis: { ...UNSCALED, ...titled(`${axis} 2`), scaleanchor: "x" },
    showlegend: !!fact,
    legend: { orientation: "h", y: -0.08, title: { text: fact && truncated(fact.name, 40) } },
  };
}

/** Axes for panels in rows, as many across as the page has room for. */
function panels(id, count, width, height) {
  const across = clamp(Math.floor(byId(id).clientWidth / width), 1, count);
  const down = Math.ceil(count / across);
  const grid = {
    rows: down,
    columns: across,
    pattern: "independent",
    xgap: 0.22,
    ygap: 75 / height,
  };
  return { grid, height: down * height, margin: { l: 55, r: 10, t: 25, b: 45 } };
}
const suffix = (panel) => (panel ? panel + 1 : "");
const onPanel = (panel) => ({ xaxis: `x${suffix(panel)}`, yaxis: `y${suffix(panel)}` });

const sideOf = (x, y) =>
  `${["bottom", "middle", "top"][y + 1]} ${["left", "center", "right"][x + 1]}`;

function drawMap() {
  const kinds = mappedKinds();
  const dots = range(kinds.length);
  const fact = data.facts[byId("colour_by").selectedIndex - 1];
  const isNamed = data.sides !== null;
  const labels = isNamed && distinct(data.names, 20);
  const size = clamp(200 / Math.sqrt(dots.length), 4, 13);
  const about = (dot) => {
    const text = aboutGroup(data.mapped[dot], aboutSet("groups", kinds[dot]));
    if (!fact) return text;
    const value = fact.levels?.[fact.values[dot]] ?? fact.values[dot] ?? "unknown";
    return `${text}<br>${escaped(`${fact.name}: ${value}`)}`;
  };
  const trace = (subset, marker, name) => ({
    mode: isNamed ? "markers+text" : "markers",
    x: subset.map((dot) => data.positions[dot][0]),
    y: subset.map((dot) => data.positions[dot][1]),
    customdata: subset.map((dot) => data.mapped[dot]),
    text: isNamed ? subset.map((dot) => labels[dot]) : undefined,
    textposition: isNamed ? subset.map((dot) => sideOf(...data.sides[dot])) : undefined,
    textfont: { size: 10 },
    hovertext: subset.map(about),
    hoverinfo: "text",
    marker: { size, opacity: 0.85, ...marker },
    name,
    showlegend: name !== undefined,
    cliponaxis: false,
  });
  const byKind = { color: kinds.map((kind) => cutOf("groups").colours[kind]) };
  const traces = fact ? colouredBy(fact, trace) : [trace(dots, byKind)];
  const hasRoom = !isNamed && state.groups > 1 && dots.length >= 2 * state.groups;
  const annotations = hasRoom && !fact ? kindLabels(kinds) : [];
  if (state.group !== null) {
    const ring = (groups, extra) => {
      const line = { color: "black", width: extra / 4 };
      const marker = { color: "transparent", size: size + extra, line };
      return { ...trace(groups.map(dotOf), marker), mode: "markers", hoverinfo: "skip" };
    };
    const neighbours = state.neighbours.map(({ group }) => group);
    traces.push(ring(neighbours, 4), ring([state.group], 10));
    const [x, y] = data.positions[dotOf(state.group)];
    const text = truncated(nameOf(state.group), 30);
    annotations.push({ x, y, text, ax: 0, ay: -36, standoff: 10, bgcolor: "white" });
  }
  const layout = mapLayout(fact, "map axis", clamp(byId("map").clientWidth * 0.85, 300, 480));
  return draw("map", traces, { ...layout, annotations }, undefined, fact ? [] : ["groups"]);
}

/** Each kind's title, at the median of its dots on the map. */
function kindLabels(kinds) {
  return range(state.groups).map((kind) => {
    const positions = data.positions.filter((_, dot) => kinds[dot] === kind);
    const median = (axis) =>
      positions.map((at) => at[axis]).sort((a, b) => a - b)[positions.length >> 1];
    const shift = positions.length < 12 ? -16 : 0; // so as not to hide a isNamed dots
    return {
      x: median(0),
      y: median(1),
      xshift: shift,
      yshift: shift,
      visible: positions.length > 0,
      text: `<b>${titleOf("groups", kind)}</b>`,
      showarrow: false,
      font: { color: "white" },
      bgcolor: cutOf("groups").colours[kind],
      bordercolor: "white",
      borderpad: 2,
    };
  });
}

const centresOf = ({ lower, upper }, axis) =>
  lower.map((x, bin) => (x[axis] + upper[bin][axis]) / 2);
const aboutBin = (count, index) => `${count} rows, most often of<br>${aboutSet("obs", index)}`;

function drawRowMap() {
  if (!data.rowMap) return;
  const { counts, sizes, facts } = data.rowMap;
  const { ofMap, colours } = cutOf("obs");
  const fact = facts[byId("colour_rows").selectedIndex - 1];
  const [x, y] = [0, 1].map((axis) => centresOf(data.rowMap, axis));
  const trace = (subset, marker, name) => ({
    mode: "markers",
    x: subset.map((bin) => x[bin]),
    y: subset.map((bin) => y[bin]),
    marker: {
      size: subset.map((bin) => 470 * sizes[bin]),
      opacity: 1,
      line: { width: 0 },
      ...marker,
    },
    hovertext: subset.map((bin) => aboutBin(counts[bin], ofMap[bin])),
    hoverinfo: "text",
    name,
    showlegend: name !== undefined,
  });
  const traces = fact
    ? colouredBy(fact, trace)
    : [trace(range(counts.length), { color: ofMap.map((index) => colours[index]) })];
  return draw("row_map", traces, mapLayout(fact, "t-SNE", 520), [0, 720], fact ? [] : ["obs"]);
}

const BLUE_TO_RED = ["#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b"].map((colour, i) => [
  i / 4,
  colour,
]);

function drawHeat(level) {
  const { tree, columns, scores, means, limit } = cutOf(level);
  const k = scores.length;
  // Sizes are in pixels, and a letter is about 7 wide.
  const labelWidth = 73 + 7 * Math.max(...range(k).map((index) => titleAt(level, index).length));
  const minWidth = 150 + labelWidth + 13 * columns.length;
  const maxWidth = 180 + labelWidth + 110 * columns.length;
  const width = clamp(byId(`heat_${level}`).clientWidth, minWidth, maxWidth);
  const cellWidth = (width - 150 - labelWidth) / columns.length;
  const longest = Math.min(30, Math.max(...columns.map((name) => name.length)));
  const namesFitLevel = 7 * longest < cellWidth;
  const bottom = namesFitLevel ? 30 : 25 + 5.6 * longest;
  const asShare = (pixels) => pixels / (width - 80);
  const about = (i, j) => {
    const value = means[i][j]
      ? `mean ${means[i][j]}, ${scores[i][j].toFixed(2)} sd`
      : "too isNamed values";
    return `${aboutSet(level, tree.order[i])}<br>${escaped(columns[j])}: ${value}`;
  };
  const colorbar = { ...colourBar("from the mean, in sd"), lenmode: "pixels", len: 150 };
  const cells = {
    type: "heatmap",
    z: scores,
    zmin: -limit,
    zmax: limit,
    xaxis: "x2",
    xgap: 1,
    ygap: 1,
    colorscale: BLUE_TO_RED,
    colorbar: { ...colorbar, y: 1, yanchor: "top" },
    text: means,
    texttemplate: cellWidth > 42 ? "%{text}" : undefined,
    hoverinfo: "text",
    hovertext: means.map((row, i) => row.map((_, j) => about(i, j))),
  };
  const layout = {
    height: bottom + 10 + Math.max(130, k * (k > 14 ? 18 : 30)),
    margin: { l: 10, r: 70, t: 10, b: bottom },
    xaxis: { visible: false, domain: [0, asShare(70)], range: [1.05, 0], fixedrange: true },
    xaxis2: {
      domain: [asShare(70 + labelWidth), 1],
      tickvals: range(columns.length),
      ticktext: distinct(columns, 30),
      tickangle: namesFitLevel ? 0 : -60,
      tickfont: { size: cellWidth < 16 ? 10 : 12 },
      ticks: "",
      showgrid: false,
      zeroline: false,
    },
    yaxis: { ...UNSCALED, ...titled(NOUNS[level]), range: [k - 0.5, -0.5] },
  };
  return draw(`heat_${level}`, [cells, ...dendrogram(level)], layout, [minWidth, maxWidth]);
}

function dendrogram(level) {
  const { tree, shares, colours } = cutOf(level);
  const joined = (brackets) => brackets.flatMap((bracket) => [...bracket, null]);
  const branches = {
    mode: "lines",
    x: joined(tree.heights),
    y: joined(tree.positions),
    line: { color: "#7a8491", width: 1.2 },
    hoverinfo: "skip",
  };
  const leaves = {
    mode: "markers+text",
    x: tree.order.map(() => 0),
    y: range(tree.order.length),
    cliponaxis: false,
    textposition: "middle right",
    marker: { symbol: "square", size: 13, color: tree.order.map((index) => colours[index]) },
    text: tree.order.map((index, i) => ` ${titleOf(level, index)} (${shares[i]})`),
    hovertext: tree.order.map((index) => aboutSet(level, index)),
    hoverinfo: "text",
  };
  return [branches, leaves];
}

function drawRows() {
  const { views, ofBins, colours } = cutOf("obs");
  if (!views.length) return;
  const axis = ({ name, range }) => ({ ...LINED, ...titled(escaped(name)), range });
  const layout = panels("rows", views.length, 300, 350);
  const traces = views.map((view, panel) => {
    const bins = data.rows[view];
    const [across, up = { name: "density" }] = bins.axes;
    const color = ofBins[panel].map((index) => colours[index]);
    layout[`xaxis${suffix(panel)}`] = axis(across);
    layout[`yaxis${suffix(panel)}`] = axis(up);
    const common = {
      ...onPanel(panel),
      x: centresOf(bins, 0),
      hovertext: bins.counts.map((count, bin) => aboutBin(count, ofBins[panel][bin])),
      hoverinfo: "text",
    };
    if (bins.bars) {
      const [base, y] = bins.bars;
      const width = bins.lower.map(([low], bin) => bins.upper[bin][0] - low);
      return { ...common, type: "bar", y, base, width, marker: { color, line: { width: 0 } } };
    }
    const size = bins.sizes.map((share) => 300 * share);
    const marker = { color, size, opacity: 1, line: { width: 0 } };
    return { ...common, mode: "markers", y: centresOf(bins, 1), marker };
  });
  const widest = views[0].length === 1 ? 900 : 560 * views.length;
  return draw("rows", traces, layout, [0, widest], ["obs"]);
}

/** The cards are too far up the page to serve as the composition's legend. */
function drawKey() {
  const { colours, descriptions } = cutOf("obs");
  const brief = state.obs > 12;
  const entries = colours.map((colour, index) => {
    const entry = element("li", titleAt("obs", index), brief ? "" : `: ${descriptions[index]}`);
    entry.style.setProperty("--colour", colour);
    return entry;
  });
  byId("composition_key").replaceChildren(...entries);
}

/** The dots that get a bar, as `_bar_order` in Python. */
function barOrder(kinds) {
  const shares = data.mapped.map(compositionOf);
  const totals = range(state.groups).map(() => new Array(state.obs).fill(0));
  shares.forEach((row, dot) => row.forEach((share, index) => (totals[kinds[dot]][index] += share)));
  const largest = totals.map((row) => row.indexOf(Math.max(...row)));
  const rank = (dot) => cutOf("groups").tree.order.indexOf(kinds[dot]);
  const mainShare = (dot) => shares[dot][largest[kinds[dot]]];
  const ordered = range(kinds.length).sort(
    (a, b) => rank(a) - rank(b) || mainShare(b) - mainShare(a),
  );
  const count = Math.min(ordered.length, data.mostBars);
  return range(count).map(
    (i) => ordered[Math.floor((i * (ordered.length - 1)) / Math.max(count - 1, 1))],
  );
}

/** The titles on the strip beneath the bars, given each bar's kind. A narrow kind has none. */
function stripLabels(kinds) {
  return range(state.groups).flatMap((kind) => {
    const bars = range(kinds.length).filter((i) => kinds[i] === kind);
    if (bars.length < kinds.length / 40) return [];
    const isWide = bars.length >= kinds.length / 9;
    const text = isWide ? `kind ${titleOf("groups", kind)}` : `${cutOf("groups").numbers[kind]}`;
    const x = (bars[0] + bars.at(-1)) / 2;
    return [{ x, y: -0.045, text, showarrow: false, font: { color: "white", size: 11 } }];
  });
}

function drawComposition() {
  const kindOfDot = mappedKinds();
  const dots = barOrder(kindOfDot);
  const kinds = dots.map((dot) => kindOfDot[dot]);
  const groups = dots.map((dot) => data.mapped[dot]);
  const shares = groups.map(compositionOf);
  const count = dots.length;
  const x = range(count);
  const bars = (y, color, about) => {
    const hovertext = x.map((i) => aboutGroup(groups[i], about(i)));
    return {
      type: "bar",
      x,
      y,
      marker: { color },
      customdata: groups,
      hoverinfo: "text",
      hovertext,
    };
  };
  const traces = cutOf("obs").tree.order.map((index) => {
    const y = shares.map((row) => row[index]);
    return bars(y, cutOf("obs").colours[index], (i) => aboutShare(y[i], index));
  });
  const stripColours = kinds.map((kind) => cutOf("groups").colours[kind]);
  const strip = bars(Array(count).fill(0.06), stripColours, (i) => aboutSet("groups", kinds[i]));
  traces.push({ ...strip, base: -0.075, width: 1 });

  const isNamed = count <= 40;
  const names = isNamed ? namesOf(groups, 18) : [];
  const barWidth = Math.min(90, (byId("composition").clientWidth - 80) / count);
  const sampled = `${count} of ${data.nGroups.toLocaleString("en")} groups`;
  const layout = {
    height: isNamed ? 400 : 340,
    barmode: "stack",
    bargap: isNamed ? 0.08 : 0,
    annotations: stripLabels(kinds),
    xaxis: {
      tickvals: isNamed ? x : [],
      ticktext: names,
      // Plotly's own slant runs past the right edge, where it drops the last name.
      tickangle: names.some((name) => 8 * name.length > barWidth) ? -60 : 0,
      automargin: true,
      zeroline: false,
      range: [-0.5, count - 0.5],
      title: { text: count < data.nGroups ? sampled : "group" },
    },
    yaxis: {
      ...SHARE_TITLE,
      range: [-0.08, 1],
      tickformat: ".0%",
      zeroline: false,
      showgrid: false,
    },
  };
  return draw("composition", traces, layout, [0, 160 + 90 * count], ["obs", "groups"]);
}

function drawDifferences() {
  if (!data.facts.length) return;
  const chosen = byId("fact").selectedIndex;
  const { name, values, levels, colours } = data.facts[chosen];
  const tests = cutOf("obs")
    .tests.filter(([fact]) => fact === chosen)
    .slice(0, 12);
  const known = range(values.length).filter(
    (dot) => values[dot] !== null && compositionOf(data.mapped[dot]).some(Boolean),
  );
  const dots = known.filter((_, i) => i % Math.ceil(known.length / 700) === 0);
  const groups = dots.map((dot) => data.mapped[dot]);
  const shares = groups.map(compositionOf);
  const layout = { ...panels("differences", tests.length || 1, 260, 250), annotations: [] };
  const jitter = (i) => (levels ? 0.44 * ((i * 0.618) % 1) - 0.22 : 0);
  const x = dots.map((dot, i) => values[dot] + jitter(i));
  const marker = {
    size: clamp(60 / Math.sqrt(dots.length), 3, 8),
    color: levels ? dots.map((dot) => colours[values[dot]]) : "#1f4e79",
  };
  const pairs = data.pairs
    .map((pair) => pair.map((dot) => dots.indexOf(dot)))
    .filter(([a, b]) => levels && a >= 0 && b >= 0 && values[dots[a]] !== values[dots[b]]);
  const lines = tests.map(([, index], panel) => ({
    ...onPanel(panel),
    mode: "lines",
    x: pairs.flatMap(([a, b]) => [x[a], x[b], null]),
    y: pairs.flatMap(([a, b]) => [shares[a][index], shares[b][index], null]),
    line: { color: GREY, width: 1 },
    hoverinfo: "skip",
  }));
  const traces = tests.map(([, index, q], panel) => {
    const ticks = levels && {
      tickvals: range(levels.length),
      ticktext: distinct(levels, 12),
      range: [-0.6, levels.length - 0.4],
    };
    // Only the panels at the foot and at the left have room for an axis title.
    const { columns } = layout.grid;
    const below = panel + columns >= tests.length && titled(truncated(name, 30));
    const beside = panel % columns === 0 && SHARE_TITLE;
    layout[`xaxis${suffix(panel)}`] = { ...LINED, ...ticks, ...below, tickfont: { size: 10 } };
    layout[`yaxis${suffix(panel)}`] = {
      ...LINED,
      ...beside,
      tickformat: "~%",
      rangemode: "tozero",
    };
    const text = `population ${titleOf("obs", index)}: q = ${q.toPrecision(2)}`;
    const { xaxis, yaxis } = onPanel(panel);
    layout.annotations.push({
      xref: `${xaxis} domain`,
      yref: `${yaxis} domain`,
      x: 0.5,
      y: 1,
      yanchor: "bottom",
      showarrow: false,
      text: q < 0.05 ? `<b>${text}</b>` : text,
    });
    const y = shares.map((row) => row[index]);
    const hovertext = groups.map((j, i) => aboutGroup(j, aboutShare(y[i], index)));
    return {
      xaxis,
      yaxis,
      mode: "markers",
      x,
      y,
      marker,
      customdata: groups,
      hoverinfo: "text",
      hovertext,
    };
  });
  byId("differences").style.height = tests.length ? "" : "0";
  if (pairs.length) traces.unshift(...lines);
  return draw("differences", traces, layout, [0, 400 * (tests.length || 1)]);
}

/** The model's classes, whatever the cut shown. */
function drawProfiles() {
  if (!data.profiles) return;
  const { answers, lines, probabilities } = data.profiles;
  const { titles, colours, shares, tree } = data.cuts.obs[data.shown.obs];
  const k = probabilities.length;
  const traces = probabilities.flatMap(([p, low, high], index) =>
    lines.map((line, i) => ({
      mode: "lines+markers",
      x: line.map((at) => at + (0.3 * (index - (k - 1) / 2)) / k),
      y: line.map((at) => p[at]),
      error_y: {
        array: line.map((at) => high[at] - p[at]),
        arrayminus: line.map((at) => p[at] - low[at]),
        thickness: 1,
        width: 0,
      },
      marker: { color: colours[index] },
      name: `${escaped(titles[index])} (${shares[tree.order.indexOf(index)]})`,
      legendgroup: index,
      showlegend: i === 0,
      hovertext: line.map((at) => `${escaped(answers[at])}: ${percent(p[at])}`),
      hoverinfo: "text",
    })),
  );
  const layout = {
    height: 440,
    showlegend: true,
    legend: { title: { text: "class" } },
    xaxis: { ...LINED, tickvals: range(answers.length), ticktext: distinct(answers, 40) },
    yaxis: { ...LINED, ...titled("probability"), range: [-0.02, 1.02], tickformat: ".0%" },
  };
  return draw("profiles", traces, layout, [200 + 16 * answers.length, 300 + 90 * answers.length]);
}

/** The chosen group's composition, above its neighbours'. */
function drawFound() {
  if (state.group === null) return;
  const groups = [state.group, ...state.neighbours.map(({ group }) => group)];
  const y = range(groups.length);
  const shares = groups.map(compositionOf);
  const traces = cutOf("obs").tree.order.map((index) => ({
    type: "bar",
    orientation: "h",
    y,
    x: shares.map((row) => row[index]),
    marker: { color: cutOf("obs").colours[index] },
    customdata: groups,
    hoverinfo: "text",
    hovertext: shares.map((row) => aboutShare(row[index], index)),
  }));
  return draw("found_plot", traces, {
    height: 40 + 22 * groups.length,
    barmode: "stack",
    xaxis: { range: [0, 1], tickformat: ".0%", automargin: true },
    yaxis: {
      tickvals: y,
      ticktext: namesOf(groups, 22),
      autorange: "reversed",
      automargin: true,
      ticksuffix: " ",
    },
  });
}

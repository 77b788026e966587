// The figures, as plotly.js draws them. finding.py and scatter.py draw the same for a page without scripts.

/** Plotly reads tags in any text, so a user's label goes through this. */
const plain = (text) => text.replace(/[&<>]/g, (mark) => `&#${mark.charCodeAt(0)};`);
const short = (text, most) => plain(text.length > most ? `${text.slice(0, most - 1)}…` : text);
/** As `shortened` in Python: cut so that they can still be told apart. */
function distinct(texts, most) {
  const longest = Math.max(...texts.map((text) => text.length));
  for (let width = most; width < longest; width++) {
    for (const tail of [0, width >> 1]) {
      const cut = texts.map((x) =>
        x.length <= width ? x : `${x.slice(0, width - 1 - tail)}…${x.slice(x.length - tail)}`,
      );
      if (new Set(cut).size === new Set(texts).size) return cut.map(plain);
    }
  }
  return texts.map(plain);
}
const percent = (share) => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
const namesOf = (groups, most) =>
  distinct(
    groups.map((j) => story.names[j]),
    most,
  );
const clamp = (x, low, high) => Math.min(Math.max(x, low), high);
const BARE = { visible: false };
const LINED = {
  zeroline: false,
  showgrid: false,
  showline: true,
  linecolor: "#b6bec9",
  ticks: "outside",
  automargin: true,
};
const titled = (text) => ({ title: { text, standoff: 5 }, automargin: true });
const UNSCALED = { showticklabels: false, ticks: "", showgrid: false, zeroline: false };
const UNKNOWN = "#c9ced6";
const PRINT_WIDTH = 680; // pixels between the margins of A4
const NOUNS = { groups: "kind", obs: "population" };
const titleOf = (level, place) => plain(titleAt(level, place));
const named = (level, place) =>
  `${NOUNS[level]} ${titleOf(level, place)}: ${plain(cutOf(level).words[place])}`;

/**
 * A figure takes the place of its picture. One that is wider than the page scrolls.
 * `keys` are the levels whose colours it shows, which a saved copy needs a legend for.
 */
async function draw(id, traces, layout, [least, most] = [0, Infinity], keys = []) {
  const figure = byId(id);
  if (!figure) return;
  let canvas = figure.querySelector(":scope > .canvas");
  const fresh = !canvas;
  if (fresh)
    figure.append((canvas = Object.assign(document.createElement("div"), { className: "canvas" })));
  const common = {
    width: clamp(figure.clientWidth, least, most),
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
  canvas.keys = keys;
  canvas.style.setProperty("--on-paper", Math.min(1, PRINT_WIDTH / common.width));
  figure.querySelector(":scope > img, :scope > p")?.remove();
  if (!fresh) return;
  canvas.on(
    "plotly_click",
    ({ points: [{ customdata }] }) => Number.isInteger(customdata) && choose(customdata),
  );
  addTools(id, canvas);
}

/** Traces of dots coloured by a fact. `trace(some, marker, name)` makes one. */
function colouredBy(fact, trace) {
  const dots = range(fact.values.length),
    having = (value) => dots.filter((dot) => fact.values[dot] === value);
  const unknown = having(null).length ? [trace(having(null), { color: UNKNOWN }, "unknown")] : [];
  if (fact.levels) {
    const names = distinct(fact.levels, 40);
    return [
      ...unknown,
      ...names.map((name, code) => trace(having(code), { color: fact.colours[code] }, name)),
    ];
  }
  const known = dots.filter((dot) => fact.values[dot] !== null),
    title = { text: short(fact.name, 40), side: "right" };
  const marker = {
    color: known.map((dot) => fact.values[dot]),
    colorscale: "Viridis",
    colorbar: { thickness: 10, outlinewidth: 0, title },
  };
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
    legend: { orientation: "h", y: -0.08, title: { text: fact && short(fact.name, 40) } },
  };
}

/** Axes for panels in rows, as many across as the page has room for. */
function panels(id, count, width, height) {
  const across = clamp(Math.floor(byId(id).clientWidth / width), 1, count),
    down = Math.ceil(count / across);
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
  const kinds = mappedKinds(),
    dots = range(kinds.length),
    fact = story.facts[byId("colour_by").selectedIndex - 1];
  const few = story.sides !== null,
    labels = few && distinct(story.names, 20),
    size = clamp(200 / Math.sqrt(dots.length), 4, 13);
  const factOf = (dot) =>
    fact.values[dot] === null
      ? "unknown"
      : (fact.levels?.[fact.values[dot]] ?? `${fact.values[dot]}`);
  const trace = (some, marker, name) => ({
    mode: few ? "markers+text" : "markers",
    x: some.map((dot) => story.positions[dot][0]),
    y: some.map((dot) => story.positions[dot][1]),
    customdata: some.map((dot) => story.mapped[dot]),
    text: few ? some.map((dot) => labels[dot]) : undefined,
    textposition: few ? some.map((dot) => sideOf(...story.sides[dot])) : undefined,
    textfont: { size: 10 },
    hovertext: some.map(
      (dot) =>
        `<b>${short(story.names[story.mapped[dot]], 80)}</b><br>${named("groups", kinds[dot])}${fact ? `<br>${plain(`${fact.name}: ${factOf(dot)}`)}` : ""}`,
    ),
    hoverinfo: "text",
    marker: { size, opacity: 0.85, ...marker },
    name,
    showlegend: name !== undefined,
    cliponaxis: false,
  });
  let traces,
    annotations = [];
  if (!fact) {
    traces = [trace(dots, { color: kinds.map((kind) => cutOf("groups").colours[kind]) })];
    const hasRoom = !few && state.groups > 1 && dots.length >= 2 * state.groups;
    annotations = range(hasRoom ? state.groups : 0).map((kind) => {
      const own = dots.filter((dot) => kinds[dot] === kind);
      const middle = (axis) =>
        own.map((dot) => story.positions[dot][axis]).sort((a, b) => a - b)[own.length >> 1];
      const aside = own.length < 12 ? -16 : 0;
      return {
        x: middle(0),
        y: middle(1),
        xshift: aside,
        yshift: aside,
        visible: own.length > 0,
        text: `<b>${titleOf("groups", kind)}</b>`,
        showarrow: false,
        font: { color: "white" },
        bgcolor: cutOf("groups").colours[kind],
        bordercolor: "white",
        borderpad: 2,
      };
    });
  } else traces = colouredBy(fact, trace);
  if (state.group !== null) {
    const ring = (groups, more) => ({
      ...trace(groups.map(dotOf), {
        color: "transparent",
        size: size + more,
        line: { color: "black", width: more / 4 },
      }),
      mode: "markers",
      hoverinfo: "skip",
    });
    traces.push(
      ring(
        state.neighbours.map(({ group }) => group),
        4,
      ),
      ring([state.group], 10),
    );
    const [x, y] = story.positions[dotOf(state.group)];
    annotations.push({
      x,
      y,
      text: short(story.names[state.group], 30),
      ax: 0,
      ay: -36,
      standoff: 10,
      bgcolor: "white",
    });
  }
  const layout = mapLayout(fact, "map axis", clamp(byId("map").clientWidth * 0.85, 300, 480));
  return draw("map", traces, { ...layout, annotations }, undefined, fact ? [] : ["groups"]);
}

const centresOf = ({ lower, upper }, axis) => lower.map((x, bin) => (x[axis] + upper[bin][axis]) / 2);
const aboutBin = (count, place) => `${count} rows, most often of<br>${named("obs", place)}`;

function drawRowMap() {
  if (!story.rowMap) return;
  const { counts, sizes, facts } = story.rowMap,
    { ofMap, colours } = cutOf("obs"),
    fact = facts[byId("colour_rows").selectedIndex - 1];
  const [x, y] = [0, 1].map((axis) => centresOf(story.rowMap, axis));
  const trace = (some, marker, name) => ({
    mode: "markers",
    x: some.map((bin) => x[bin]),
    y: some.map((bin) => y[bin]),
    marker: { size: some.map((bin) => 470 * sizes[bin]), opacity: 1, line: { width: 0 }, ...marker },
    hovertext: some.map((bin) => aboutBin(counts[bin], ofMap[bin])),
    hoverinfo: "text",
    name,
    showlegend: name !== undefined,
  });
  const traces = fact
    ? colouredBy(fact, trace)
    : [trace(range(counts.length), { color: ofMap.map((place) => colours[place]) })];
  return draw("row_map", traces, mapLayout(fact, "t-SNE", 520), [0, 720], fact ? [] : ["obs"]);
}

function drawHeat(level) {
  const { tree, columns, scores, means, shares, reach } = cutOf(level),
    places = range(scores.length);
  const labels = 66 + 7 * Math.max(...places.map((place) => titleAt(level, place).length)) + 7;
  const least = 150 + labels + 13 * columns.length,
    most = 180 + labels + 110 * columns.length;
  const width = clamp(byId(`heat_${level}`).clientWidth, least, most),
    cell = (width - 150 - labels) / columns.length;
  const longest = Math.min(30, Math.max(...columns.map((name) => name.length))),
    flat = 7 * longest < cell;
  const foot = flat ? 30 : 25 + 5.6 * longest,
    edge = (pixels) => pixels / (width - 80);
  const heat = {
    type: "heatmap",
    z: scores,
    zmin: -reach,
    zmax: reach,
    xaxis: "x2",
    xgap: 1,
    ygap: 1,
    colorscale: [
      [0, "#2166ac"],
      [0.25, "#92c5de"],
      [0.5, "#f7f7f7"],
      [0.75, "#f4a582"],
      [1, "#b2182b"],
    ],
    colorbar: {
      thickness: 10,
      outlinewidth: 0,
      title: { text: "from the mean, in sd", side: "right" },
      lenmode: "pixels",
      len: 150,
      y: 1,
      yanchor: "top",
    },
    text: means,
    texttemplate: cell > 42 ? "%{text}" : undefined,
    hoverinfo: "text",
    hovertext: means.map((row, i) =>
      row.map(
        (mean, j) =>
          `${named(level, tree.order[i])}<br>${plain(columns[j])}: ${mean ? `mean ${mean}, ${scores[i][j].toFixed(2)} sd` : "too few values"}`,
      ),
    ),
  };
  const joined = (brackets) => brackets.flatMap((bracket) => [...bracket, null]);
  const branches = {
    mode: "lines",
    x: joined(tree.heights),
    y: joined(tree.places),
    line: { color: "#7a8491", width: 1.2 },
    hoverinfo: "skip",
  };
  const leaves = {
    mode: "markers+text",
    x: places.map(() => 0),
    y: places,
    cliponaxis: false,
    textposition: "middle right",
    marker: {
      symbol: "square",
      size: 13,
      color: tree.order.map((number) => cutOf(level).colours[number]),
    },
    text: tree.order.map((number, i) => ` ${titleOf(level, number)} (${shares[i]})`),
    hovertext: tree.order.map((number) => named(level, number)),
    hoverinfo: "text",
  };
  return draw(
    `heat_${level}`,
    [heat, branches, leaves],
    {
      height: foot + 10 + Math.max(130, places.length * (places.length > 14 ? 18 : 30)),
      margin: { l: 10, r: 70, t: 10, b: foot },
      xaxis: { ...BARE, domain: [0, edge(70)], range: [1.05, 0], fixedrange: true },
      xaxis2: {
        domain: [edge(70 + labels), 1],
        tickvals: range(columns.length),
        ticktext: distinct(columns, 30),
        tickangle: flat ? 0 : -60,
        tickfont: { size: cell < 16 ? 10 : 12 },
        ticks: "",
        showgrid: false,
        zeroline: false,
      },
      yaxis: { ...UNSCALED, ...titled(NOUNS[level]), range: [places.length - 0.5, -0.5] },
    },
    [least, most],
  );
}

function drawRows() {
  const { views, ofBins, colours } = cutOf("obs");
  if (!views.length) return;
  const axis = ({ name, range }) => ({
    ...LINED,
    title: { text: plain(name), standoff: 5 },
    range,
  });
  const layout = panels("rows", views.length, 300, 350);
  const traces = views.map((view, panel) => {
    const bins = story.rows[view],
      [across, up = { name: "density" }] = bins.axes,
      color = ofBins[panel].map((place) => colours[place]);
    layout[`xaxis${suffix(panel)}`] = axis(across);
    layout[`yaxis${suffix(panel)}`] = axis(up);
    const common = {
      ...onPanel(panel),
      x: centresOf(bins, 0),
      hovertext: bins.counts.map((count, bin) => aboutBin(count, ofBins[panel][bin])),
      hoverinfo: "text",
    };
    if (bins.bars) {
      const [base, y] = bins.bars,
        width = bins.lower.map(([low], bin) => bins.upper[bin][0] - low);
      return { ...common, type: "bar", y, base, width, marker: { color, line: { width: 0 } } };
    }
    const size = bins.sizes.map((share) => 300 * share),
      marker = { color, size, opacity: 1, line: { width: 0 } };
    return { ...common, mode: "markers", y: centresOf(bins, 1), marker };
  });
  const widest = views[0].length === 1 ? 900 : 560 * views.length;
  return draw("rows", traces, layout, [0, widest], ["obs"]);
}

/** The cards are too far up the page to serve as the composition's legend. */
function drawKey() {
  const { colours, words } = cutOf("obs"),
    brief = state.obs > 12;
  const entries = colours.map((colour, place) => {
    const entry = element("li", titleAt("obs", place), brief ? "" : `: ${words[place]}`);
    entry.style.setProperty("--colour", colour);
    return entry;
  });
  byId("composition_key").replaceChildren(...entries);
}

function drawComposition() {
  const kinds = mappedKinds(),
    rank = (dot) => cutOf("groups").tree.order.indexOf(kinds[dot]);
  const all = story.mapped.map(compositionOf),
    totals = range(state.groups).map(() => new Array(state.obs).fill(0));
  all.forEach((own, dot) => own.forEach((share, number) => (totals[kinds[dot]][number] += share)));
  const largest = totals.map((own) => own.indexOf(Math.max(...own))),
    lead = (dot) => all[dot][largest[kinds[dot]]];
  const ordered = range(kinds.length).sort((a, b) => rank(a) - rank(b) || lead(b) - lead(a));
  const count = Math.min(ordered.length, story.mostBars),
    x = range(count),
    few = count <= 40;
  const dots = x.map(
    (i) => ordered[Math.floor((i * (ordered.length - 1)) / Math.max(count - 1, 1))],
  );
  const groups = dots.map((dot) => story.mapped[dot]),
    names = few ? namesOf(groups, 18) : [],
    room = Math.min(90, (byId("composition").clientWidth - 80) / count),
    shares = dots.map((dot) => all[dot]);
  const bars = (y, color, text) => ({
    type: "bar",
    x,
    y,
    marker: { color },
    customdata: groups,
    hoverinfo: "text",
    hovertext: x.map((i) => `<b>${short(story.names[groups[i]], 80)}</b><br>${text(i)}`),
  });
  const traces = cutOf("obs").tree.order.map((number) =>
    bars(
      shares.map((own) => own[number]),
      cutOf("obs").colours[number],
      (i) => `${percent(shares[i][number])} ${named("obs", number)}`,
    ),
  );
  traces.push({
    ...bars(
      x.map(() => 0.06),
      dots.map((dot) => cutOf("groups").colours[kinds[dot]]),
      (i) => named("groups", kinds[dots[i]]),
    ),
    base: -0.075,
    width: 1,
  });
  const runs = range(state.groups)
    .map((kind) => [kind, x.filter((i) => kinds[dots[i]] === kind)])
    .filter(([, own]) => own.length >= count / 40);
  return draw(
    "composition",
    traces,
    {
      height: 340 + 60 * few,
      barmode: "stack",
      bargap: few ? 0.08 : 0,
      annotations: runs.map(([kind, own]) => ({
        x: (own[0] + own.at(-1)) / 2,
        y: -0.045,
        text:
          own.length >= count / 9
            ? `kind ${titleOf("groups", kind)}`
            : `${cutOf("groups").numbers[kind]}`,
        showarrow: false,
        font: { color: "white", size: 11 },
      })),
      xaxis: {
        tickvals: few ? x : [],
        ticktext: names,
        // Plotly's own slant runs past the right edge, where it drops the last name.
        tickangle: names.some((name) => 8 * name.length > room) ? -60 : 0,
        automargin: true,
        zeroline: false,
        range: [-0.5, count - 0.5],
        title: {
          text:
            count < story.nGroups
              ? `${count} of ${story.nGroups.toLocaleString("en")} groups`
              : "group",
        },
      },
      yaxis: {
        range: [-0.08, 1],
        tickformat: ".0%",
        zeroline: false,
        showgrid: false,
        ...titled("share of the group's rows"),
      },
    },
    [0, 160 + 90 * count],
    ["obs", "groups"],
  );
}

function drawDifferences() {
  if (!story.facts.length) return;
  const place = byId("fact").selectedIndex,
    { name, values, levels, colours } = story.facts[place];
  const tests = cutOf("obs")
    .tests.filter(([fact]) => fact === place)
    .slice(0, 12);
  const known = range(values.length).filter(
    (dot) => values[dot] !== null && compositionOf(story.mapped[dot]).some(Boolean),
  );
  const dots = known.filter((_, i) => i % Math.ceil(known.length / 700) === 0),
    groups = dots.map((dot) => story.mapped[dot]);
  const shares = groups.map(compositionOf),
    layout = { ...panels("differences", tests.length || 1, 260, 250), annotations: [] };
  const x = dots.map((dot, i) => values[dot] + (levels ? 0.44 * ((i * 0.618) % 1) - 0.22 : 0));
  const marker = {
    size: clamp(60 / Math.sqrt(dots.length), 3, 8),
    color: levels ? dots.map((dot) => colours[values[dot]]) : "#1f4e79",
  };
  const pairs = story.pairs
    .map((pair) => pair.map((dot) => dots.indexOf(dot)))
    .filter(([a, b]) => levels && a >= 0 && b >= 0 && values[dots[a]] !== values[dots[b]]);
  const lines = tests.map(([, number], panel) => ({
    ...onPanel(panel),
    mode: "lines",
    x: pairs.flatMap(([a, b]) => [x[a], x[b], null]),
    y: pairs.flatMap(([a, b]) => [shares[a][number], shares[b][number], null]),
    line: { color: UNKNOWN, width: 1 },
    hoverinfo: "skip",
  }));
  const traces = tests.map(([, number, q], panel) => {
    const ticks = levels && {
      tickvals: range(levels.length),
      ticktext: distinct(levels, 12),
      range: [-0.6, levels.length - 0.4],
    };
    // Only the panels at the foot and at the left have room for an axis title.
    const { columns } = layout.grid,
      below = panel + columns >= tests.length && titled(short(name, 30)),
      beside = panel % columns === 0 && titled("share of the group's rows");
    layout[`xaxis${suffix(panel)}`] = { ...LINED, ...ticks, ...below, tickfont: { size: 10 } };
    layout[`yaxis${suffix(panel)}`] = { ...LINED, ...beside, tickformat: "~%", rangemode: "tozero" };
    const text = `population ${titleOf("obs", number)}: q = ${q.toPrecision(2)}`,
      { xaxis, yaxis } = onPanel(panel);
    layout.annotations.push({
      xref: `${xaxis} domain`,
      yref: `${yaxis} domain`,
      x: 0.5,
      y: 1,
      yanchor: "bottom",
      showarrow: false,
      text: q < 0.05 ? `<b>${text}</b>` : text,
    });
    return {
      xaxis,
      yaxis,
      mode: "markers",
      x,
      y: shares.map((own) => own[number]),
      marker,
      customdata: groups,
      hoverinfo: "text",
      hovertext: groups.map(
        (j, i) =>
          `<b>${short(story.names[j], 80)}</b><br>${percent(shares[i][number])} ${named("obs", number)}`,
      ),
    };
  });
  byId("differences").style.height = tests.length ? "" : "0";
  if (pairs.length) traces.unshift(...lines);
  return draw("differences", traces, layout, [0, 400 * (tests.length || 1)]);
}

/** The model's classes, whatever the cut shown. */
function drawProfiles() {
  if (!story.profiles) return;
  const { answers, lines, figures } = story.profiles,
    { titles, colours, shares, tree } = story.cuts.obs[story.shown.obs];
  const traces = figures.flatMap(([p, low, high], place) =>
    lines.map((line, i) => ({
      mode: "lines+markers",
      x: line.map((at) => at + (0.3 * (place - (figures.length - 1) / 2)) / figures.length),
      y: line.map((at) => p[at]),
      error_y: {
        array: line.map((at) => high[at] - p[at]),
        arrayminus: line.map((at) => p[at] - low[at]),
        thickness: 1,
        width: 0,
      },
      marker: { color: colours[place] },
      name: `${plain(titles[place])} (${shares[tree.order.indexOf(place)]})`,
      legendgroup: place,
      showlegend: i === 0,
      hovertext: line.map((at) => `${plain(answers[at])}: ${percent(p[at])}`),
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
  const groups = [state.group, ...state.neighbours.map(({ group }) => group)],
    y = range(groups.length),
    shares = groups.map(compositionOf);
  const traces = cutOf("obs").tree.order.map((number) => ({
    type: "bar",
    orientation: "h",
    y,
    x: shares.map((own) => own[number]),
    marker: { color: cutOf("obs").colours[number] },
    customdata: groups,
    hoverinfo: "text",
    hovertext: shares.map((own) => `${percent(own[number])} ${named("obs", number)}`),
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

// The page's data, and what follows from a group's counts. payload.py describes the blocks.
// As in Python, a level is "groups" (the kinds) or "obs" (the populations), and j is a group.

const byId = (id) => document.getElementById(id);
const range = (n) => Array.from({ length: n }, (_, i) => i);

async function unpacked(name) {
  const text = atob(byId(`packed_${name}`).textContent);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate")));
}

const library = document.createElement("script");
library.textContent = await (await unpacked("plotly")).text();
document.head.append(library);
const data = await (await unpacked("data")).json();
const planes = new Uint8Array(await (await unpacked("counts")).arrayBuffer());

// `names` holds what was typed, by level, number of sets, and number.
const state = { ...data.shown, group: null, neighbours: [], names: { groups: {}, obs: {} } };
const cutOf = (level) => data.cuts[level][state[level]];

/** Group j's integer in a line of payload.py's `_counts`. A plane holds one byte of each. */
function stored(j, line) {
  const at = line * data.names.length + j;
  const plane = planes.length / 4;
  return (
    planes[at] +
    256 * (planes[at + plane] + 256 * (planes[at + 2 * plane] + 256 * planes[at + 3 * plane]))
  );
}

function sizeOf(j) {
  let size = 0;
  for (let atom = 0; atom < data.nAtoms; atom++) size += stored(j, atom);
  return size;
}

/** As `GroupCut.points` in Python. */
function pointOf(j, point = new Float64Array(data.blur.length)) {
  const size = sizeOf(j);
  const first = data.byPieces ? data.firstPiece : 0;
  point.fill(0);
  for (let atom = 0; atom < point.length; atom++) {
    const share = stored(j, first + atom) / size / 2;
    const blur = data.blur[atom];
    if (share) for (let to = 0; to < point.length; to++) point[to] += share * blur[to];
  }
  const shift = data.shifts[data.batches?.[j]];
  for (let to = 0; to < point.length; to++) point[to] = Math.sqrt(point[to]) - (shift?.[to] ?? 0);
  return point;
}

function distance(a, b) {
  let total = 0;
  for (let i = 0; i < a.length; i++) total += (a[i] - b[i]) ** 2;
  return Math.sqrt(total);
}

function nearestOf(point, others) {
  const distances = others.map((other) => distance(point, other));
  return distances.indexOf(Math.min(...distances));
}

function kindOf(j, point = pointOf(j)) {
  const { ofGroup, ofCluster, centres } = cutOf("groups");
  if (ofGroup) return ofGroup[j];
  return ofCluster.length ? ofCluster[stored(j, data.nAtoms)] : nearestOf(point, centres);
}

/** The probability of its kind, in whole percent. As `KindBuilder._group_cut` in Python. */
function kindProbabilityOf(j) {
  const { ofCluster, centres, spread, percents } = cutOf("groups");
  if (percents) return percents[j];
  const lastLine = planes.length / 4 / data.names.length - 1;
  if (state.groups === data.shown.groups) return stored(j, lastLine);
  if (ofCluster.length) return stored(j, lastLine - 1);
  const point = pointOf(j);
  const variance = spread[0] + spread[1] / sizeOf(j);
  const logs = centres.map((centre) => -(distance(point, centre) ** 2) / (2 * variance));
  const ofKind = logs[kindOf(j, point)];
  return Math.floor(100 / logs.reduce((sum, log) => sum + Math.exp(log - ofKind), 0) + 1e-6);
}

/** A kind's or population's number, with the name that was typed for it or that it has. */
function titleAt(level, index) {
  const { numbers, titles } = cutOf(level);
  const typed = state.names[level][state[level]]?.[numbers[index]];
  return typed === undefined ? titles[index] : `${numbers[index]} ${typed}`.trim();
}

/** All zeros for a group whose every cell is empty. */
function compositionOf(j) {
  const parts = new Array(state.obs).fill(0);
  const first = data.firstShare ?? data.firstPiece;
  for (const [piece, population] of cutOf("obs").labels.entries())
    parts[population] += stored(j, first + piece);
  const total = parts.reduce((sum, part) => sum + part) || 1;
  return parts.map((part) => part / total);
}

function neighboursOf(j, count) {
  const origin = pointOf(j);
  const point = new Float64Array(data.blur.length);
  const nearest = [];
  for (let other = 0; other < data.names.length; other++) {
    const gap = distance(origin, pointOf(other, point));
    if (other === j || (nearest.length === count && gap >= nearest.at(-1).gap)) continue;
    nearest.push({ group: other, gap });
    nearest.sort((a, b) => a.gap - b.gap).splice(count);
  }
  return nearest;
}

const mappedPoints = data.mapped.map((j) => pointOf(j));
const mappedKinds = () => data.mapped.map((j, dot) => kindOf(j, mappedPoints[dot]));

/** A group's dot on the map; if it has none, that of the nearest group that has. */
function dotOf(j) {
  const dot = data.mapped.indexOf(j);
  return dot >= 0 ? dot : nearestOf(pointOf(j), mappedPoints);
}

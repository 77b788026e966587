// The page's data, and what follows from a group's counts. payload.py describes the blocks.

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
const story = await (await unpacked("story")).json();
const planes = new Uint8Array(await (await unpacked("counts")).arrayBuffer());

// `names` holds what was typed, by level, number of sets, and number.
const state = { ...story.shown, group: null, neighbours: [], names: { groups: {}, obs: {} } };
const cutOf = (level) => story.cuts[level][state[level]];

/** Group j's rows at an atom. The place after the last atom holds its group cluster; any pieces follow. */
function stored(j, atom) {
  const at = atom * story.names.length + j,
    plane = planes.length / 4;
  return (
    planes[at] +
    256 * (planes[at + plane] + 256 * (planes[at + 2 * plane] + 256 * planes[at + 3 * plane]))
  );
}

function sizeOf(j) {
  let size = 0;
  for (let atom = 0; atom < story.nAtoms; atom++) size += stored(j, atom);
  return size;
}

/** As `GroupCut.points` in Python. */
function pointOf(j, point = new Float64Array(story.blur.length)) {
  const size = sizeOf(j),
    first = story.byPieces ? story.firstPiece : 0;
  point.fill(0);
  for (let atom = 0; atom < point.length; atom++) {
    const share = stored(j, first + atom) / size / 2,
      spread = story.blur[atom];
    if (share) for (let to = 0; to < point.length; to++) point[to] += share * spread[to];
  }
  const shift = story.shifts[story.batches?.[j]];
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
  return ofCluster.length ? ofCluster[stored(j, story.nAtoms)] : nearestOf(point, centres);
}

/** The probability of its kind, in whole percent. As `Cutter._group_cut` in Python. */
function chanceOf(j) {
  const { ofCluster, centres, spread } = cutOf("groups"),
    last = planes.length / 4 / story.names.length - 1;
  if (state.groups === story.shown.groups) return stored(j, last);
  if (ofCluster.length) return stored(j, last - 1);
  const point = pointOf(j),
    variance = spread[0] + spread[1] / sizeOf(j);
  const logs = centres.map((centre) => -(distance(point, centre) ** 2) / (2 * variance)),
    own = logs[kindOf(j, point)];
  return Math.floor(100 / logs.reduce((sum, log) => sum + Math.exp(log - own), 0) + 1e-6);
}

/** A kind's or population's number, with the name that was typed for it or that it has. */
function titleAt(level, place) {
  const { numbers, titles } = cutOf(level),
    typed = state.names[level][state[level]]?.[numbers[place]];
  return typed === undefined ? titles[place] : `${numbers[place]} ${typed}`.trim();
}

/** All zeros for a group whose every cell is empty. */
function compositionOf(j) {
  const parts = new Array(state.obs).fill(0),
    first = story.firstShare ?? story.firstPiece;
  for (const [piece, population] of cutOf("obs").labels.entries())
    parts[population] += stored(j, first + piece);
  const total = parts.reduce((sum, part) => sum + part) || 1;
  return parts.map((part) => part / total);
}

function neighboursOf(j, count) {
  const own = pointOf(j),
    point = new Float64Array(story.blur.length),
    nearest = [];
  for (let other = 0; other < story.names.length; other++) {
    const apart = distance(own, pointOf(other, point));
    if (other === j || (nearest.length === count && apart >= nearest.at(-1).apart)) continue;
    nearest.push({ group: other, apart });
    nearest.sort((a, b) => a.apart - b.apart).splice(count);
  }
  return nearest;
}

const mappedPoints = story.mapped.map((j) => pointOf(j));
const mappedKinds = () => story.mapped.map((j, dot) => kindOf(j, mappedPoints[dot]));

/** A group's dot on the map; if it has none, that of the nearest group that has. */
function dotOf(j) {
  const own = story.mapped.indexOf(j);
  return own >= 0 ? own : nearestOf(pointOf(j), mappedPoints);
}

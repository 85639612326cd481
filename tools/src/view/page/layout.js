// Places the cards of a graph in columns, so that links run from left to right and pass between cards.
//
// A link that skips columns gets a thin **lane** in each of them, which is placed as a card is. Links that start at
// the same row share their lanes. A link that closes a cycle is laid out backwards.

import { grouped, sum } from "./report.js";

export const SIZES = { width: 200, head: 46, row: 28, foot: 5, cardGap: 20, lane: 7, margin: 28 };
const COLUMN_GAP = { least: 88, most: 240 };
/** What a graph is usually seen in. */
const WINDOW = { shape: 1.5, width: 1200 };
const SWEEPS = 4;

/** @typedef {{ card: number, y: number }} Port Where a link meets a card, from the card's top. */
/** @typedef {{ from: Port, to: Port }} Wire */
/** @typedef {{ x: number, y: number }} Point */
/** @typedef {{ other: Box, own: number, theirs: number }} Tie A link to the next column, with its ports' heights. */
/** @typedef {{ column: number, y: number, height: number, gap: number, left: Tie[], right: Tie[] }} Box */

/**
 * The column of each card: one more than that of the furthest card that leads to it.
 * @param {number} count
 * @param {Wire[]} wires
 */
function columnsOf(count, wires) {
  const outgoing = grouped(wires, (wire) => wire.from.card);
  const next = (/** @type {number} */ card) => (outgoing.get(card) ?? []).map((wire) => wire.to.card);
  /** @type {number[]} */
  const finished = [];
  const seen = new Set();
  const visit = (/** @type {number} */ card) => {
    if (seen.has(card)) return;
    seen.add(card);
    for (const callee of next(card)) visit(callee);
    finished.push(card);
  };
  for (let card = 0; card < count; card++) visit(card);

  /** @type {number[]} */
  const columns = new Array(count).fill(0);
  const placed = new Set();
  for (const card of finished.reverse()) {
    placed.add(card);
    for (const callee of next(card)) {
      if (!placed.has(callee)) columns[callee] = Math.max(columns[callee], columns[card] + 1);
    }
  }
  return columns;
}

/**
 * Moves each box of a column as near to the height of its neighbours as it can get without overlap.
 * @param {Box[]} column
 * @param {(box: Box) => Tie[]} tiesOf
 */
function settle(column, tiesOf) {
  for (const box of column) {
    const ties = tiesOf(box);
    if (ties.length > 0) box.y = sum(ties, (tie) => tie.other.y + tie.theirs - tie.own) / ties.length;
  }
  column.sort((a, b) => a.y + a.height / 2 - (b.y + b.height / 2));

  // Boxes that would overlap move as one stack, to the mean of where each of them wants it.
  /** @type {{ top: number, height: number, boxes: Box[] }[]} */
  const stacks = [];
  for (const box of column) {
    let stack = { top: box.y - box.gap / 2, height: box.height + box.gap, boxes: [box] };
    for (let above = stacks.at(-1); above && above.top + above.height > stack.top; above = stacks.at(-1)) {
      stacks.pop();
      const boxes = above.boxes.concat(stack.boxes);
      const wanted = above.top * above.boxes.length + (stack.top - above.height) * stack.boxes.length;
      stack = { top: wanted / boxes.length, height: above.height + stack.height, boxes };
    }
    stacks.push(stack);
  }
  for (const stack of stacks) {
    let top = stack.top;
    for (const box of stack.boxes) {
      box.y = Math.round(top + box.gap / 2);
      top += box.height + box.gap;
    }
  }
}

/**
 * Links that climb far need more room between the columns, and a tall graph has it to spare.
 * @param {number} columns
 * @param {number} height
 */
function columnGap(columns, height) {
  const spare = (Math.min(height * WINDOW.shape, WINDOW.width) - columns * SIZES.width) / Math.max(columns - 1, 1);
  return Math.round(Math.min(Math.max(spare, COLUMN_GAP.least), COLUMN_GAP.most));
}

/**
 * @param {number[]} heights Of the cards. The first card is where the graph starts.
 * @param {Wire[]} wires
 * @returns {{ width: number, height: number, cards: Point[], routes: Point[][] }} Each card's top left corner, and
 *   the points that each wire passes in its own direction.
 */
export function layOut(heights, wires) {
  /** @type {(column: number, height: number, gap: number) => Box} */
  const newBox = (column, height, gap) => ({ column, y: 0, height, gap, left: [], right: [] });
  const cards = columnsOf(heights.length, wires).map((column, card) => newBox(column, heights[card], SIZES.cardGap));
  /** @type {Map<string, Box>} */
  const lanes = new Map();

  const chains = wires.map((wire) => {
    const isBackwards = cards[wire.from.card].column > cards[wire.to.card].column;
    const [start, end] = isBackwards ? [wire.to, wire.from] : [wire.from, wire.to];
    const stops = [{ box: cards[start.card], y: start.y }];
    for (let column = cards[start.card].column + 1; column < cards[end.card].column; column++) {
      const key = `${start.card} ${start.y} ${isBackwards} ${column}`;
      const lane = lanes.get(key) ?? newBox(column, 0, SIZES.lane);
      lanes.set(key, lane);
      stops.push({ box: lane, y: 0 });
    }
    stops.push({ box: cards[end.card], y: end.y });
    for (let place = 1; place < stops.length && start.card !== end.card; place++) {
      const [left, right] = [stops[place - 1], stops[place]];
      left.box.right.push({ other: right.box, own: left.y, theirs: right.y });
      right.box.left.push({ other: left.box, own: right.y, theirs: left.y });
    }
    return { stops, isBackwards };
  });

  const boxes = cards.concat([...lanes.values()]);
  const columns = [...grouped(boxes, (box) => box.column).values()].sort((a, b) => a[0].column - b[0].column);
  for (let sweep = 0; sweep < SWEEPS; sweep++) {
    for (const column of columns) settle(column, (box) => box.left);
    for (const column of columns.toReversed()) settle(column, (box) => box.left.concat(box.right));
  }
  const top = boxes.reduce((least, box) => Math.min(least, box.y), Infinity) - SIZES.margin;
  for (const box of boxes) box.y -= top;
  const height = boxes.reduce((most, box) => Math.max(most, box.y + box.height), 0) + SIZES.margin;
  const pitch = SIZES.width + columnGap(columns.length, height);
  const leftEdge = (/** @type {Box} */ box) => SIZES.margin + box.column * pitch;

  const routes = chains.map(({ stops, isBackwards }) => {
    const sides = stops.map(({ box, y }) => [0, SIZES.width].map((x) => ({ x: leftEdge(box) + x, y: box.y + y })));
    if (stops[0].box === stops[1].box) return [sides[0][1], sides[1][1]];
    const points = sides.flat().slice(1, -1);
    return isBackwards ? points.reverse() : points;
  });
  return {
    width: Math.max(...cards.map(leftEdge)) + SIZES.width + SIZES.margin,
    height,
    cards: cards.map((box) => ({ x: leftEdge(box), y: box.y })),
    routes,
  };
}

// Draws the call tree of one violation. Equal values have the same colour, so that the odd one stands out.

import { counted, html, icon } from "./dom.js";
import { badge } from "./parts.js";
import { grouped } from "./report.js";

/** @typedef {import("./report.js").Row} Row */

/** `theme.css` has this many colours for values. */
const COLOURS = 5;
const MAX_INDENT = 10;

/**
 * @param {Row} row
 * @param {{ name: string }} field
 */
function isOutcome(row, { name }) {
  return row.side === "ret" && (name === "status" || name === "ok");
}

/**
 * A class for each of the first values that come more than once.
 * @param {Row[]} rows
 */
function coloursOf(rows) {
  const fields = rows.flatMap((row) => row.fields.filter((field) => !isOutcome(row, field)));
  const repeated = [...grouped(fields, (field) => field.value)].filter(([, same]) => same.length > 1);
  return new Map(repeated.slice(0, COLOURS).map(([value], place) => [value, `colour-${place}`]));
}

/** @param {Row} row */
function drawOutcome(row) {
  const outcome = row.fields.filter((field) => isOutcome(row, field));
  const status = outcome.find((field) => field.name === "status")?.value;
  const hasFailed = outcome.some((field) => field.name === "ok");
  return outcome.length > 0 && badge(status ?? "failed", hasFailed ? "warning" : "plain");
}

/**
 * Whether `ret` has nothing to say but its status, and so can share a line with its call, just before it.
 * @param {Row} call
 * @param {Row | undefined} ret
 */
function isPlainReturn(call, ret) {
  if (call.side !== "call" || ret?.side !== "ret") return false;
  return !ret.eventsBefore && !ret.notes && !ret.isOffending && ret.fields.every((field) => isOutcome(ret, field));
}

/** @param {number} count */
function drawSkipped(count) {
  return count > 0 && html("div", "skipped", `${counted(count, "more event")}`);
}

/**
 * @param {import("./report.js").Example} example
 * @param {string | null} failedField
 */
export function drawTree({ rows, eventsAfter }, failedField) {
  const colours = coloursOf(rows);
  const depths = [...new Set(rows.map((row) => row.depth))].sort((a, b) => a - b);
  const lines = rows.flatMap((row, place) => {
    if (place > 0 && isPlainReturn(rows[place - 1], row)) return [];
    const values = row.fields
      .filter((field) => !isOutcome(row, field))
      .map(({ name, value }) => {
        const failed = row.isOffending && name === failedField ? "failed" : "";
        return html("span", "pair", `${name} `, html("span", `value ${colours.get(value) ?? ""} ${failed}`, value));
      });
    const event = html(
      "div",
      "event",
      html("span", "", html("span", "keyword", row.side), " ", html("strong", "", row.api)),
      values,
      row.moreFields > 0 && html("span", "pair", counted(row.moreFields, "more field")),
      drawOutcome(isPlainReturn(row, rows[place + 1]) ? rows[place + 1] : row),
      row.remark && html("span", "remark", row.remark),
    );
    const words = row.isOffending ? [icon("bad"), row.notes || "the policy does not allow this"] : [row.notes];
    const notes = (row.notes || row.isOffending) && html("div", "notes", words);
    const guides = Array.from({ length: Math.min(depths.indexOf(row.depth), MAX_INDENT) }, () => html("span", "guide"));
    const body = html("div", "step-body", event, notes);
    return [drawSkipped(row.eventsBefore), html("div", row.isOffending ? "step offending" : "step", guides, body)];
  });
  return html("div", "tree", lines, drawSkipped(eventsAfter));
}

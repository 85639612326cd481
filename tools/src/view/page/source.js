// Shows the text of a policy, in colour, with the lines that violations blame.

import { counted, html } from "./dom.js";

const KEYWORDS =
  "policy|when|over|all|some|no|abortable|strict|log|call|ret|new|let|set|any|always|never|in|not|into|or";
const TOKEN = new RegExp(`("(?:[^"\\\\]|\\\\.)*"?|#.*|\\b(?:${KEYWORDS})\\b)`);

/** @param {string} line */
export function coloured(line) {
  return line.split(TOKEN).map((part, place) => {
    if (place % 2 === 0) return part;
    if (part.startsWith("#")) return html("span", "comment", part);
    return html("span", part.startsWith('"') ? "string" : "keyword", part);
  });
}

/**
 * @param {import("./report.js").Excerpt} excerpt
 * @param {(line: number) => import("./dom.js").Child} blame What stands under a line that is blamed.
 */
export function drawSource(excerpt, blame) {
  const lines = excerpt.lines.map((text, place) => {
    const number = excerpt.firstLine + place;
    const note = blame(number);
    const code = html("code", "", coloured(text.trimStart()));
    // Padding in place of spaces, so that a long line wraps under its own start.
    code.style.paddingLeft = `${Math.min(text.length - text.trimStart().length, 24) + 2}ch`;
    const body = html("div", "line-body", code, note && html("div", "blame", note));
    return html("div", note ? "source-line blamed" : "source-line", html("span", "line-number", `${number}`), body);
  });
  const more = excerpt.more > 0 && html("p", "hint", `The policy has ${counted(excerpt.more, "more line")}.`);
  return html("div", "source", lines, more);
}

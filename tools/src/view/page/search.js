// The dialog that finds a service, an API, a field, a policy, or a violation by the id of its trace or execution.

import { counted, exact, html, icon } from "./dom.js";
import { fieldItem, fieldsInOrder } from "./journeys.js";
import { apiItem } from "./panels.js";
import { itemLink, matching } from "./parts.js";
import { policyItem } from "./policies.js";
import { linkTo, report, services } from "./report.js";
import { violationItem } from "./violations.js";

/** @typedef {import("./parts.js").Item} Item */

const MAX_RESULTS = 40;

/** All that can be found, marked with what it is. */
function searchable() {
  /** @type {(mark: string, items: Item[]) => Item[]} */
  const marked = (mark, items) => items.map((item) => ({ ...item, mark, tone: "plain" }));
  const serviceItems = services.map(({ name, apis }, place) => ({
    href: linkTo.service(place),
    title: name,
    words: counted(apis.length, "API"),
  }));
  const examples = report.violations.flatMap((violation, kind) => {
    const { title, words } = violationItem(kind);
    return violation.examples.map(({ trace, executions }, place) => ({
      href: linkTo.violation(kind, place),
      title,
      words: `${words} · trace ${trace}`,
      keywords: executions.join(" "),
    }));
  });
  return [
    ...marked("service", serviceItems),
    ...marked(
      "API",
      [...report.apis.keys()].map((api) => apiItem(api)),
    ),
    ...marked("policy", [...report.policies.keys()].map(policyItem)),
    ...marked("field", fieldsInOrder.map(fieldItem)),
    ...marked("violation", examples),
  ];
}

export function openSearch() {
  const items = searchable();
  const label = "Find a service, API, field, policy or trace";
  const input = html("input", { type: "text", placeholder: label, "aria-label": label, spellcheck: "false" });
  const results = html("div", "list");
  const status = html("span", { role: "status" });
  const keys = html(
    "span",
    "",
    html("kbd", "", "↑↓"),
    " move ",
    html("kbd", "", "Enter"),
    " open ",
    html("kbd", "", "Esc"),
    " close",
  );
  const parts = [html("label", "filter", icon("search"), input), results, html("footer", "", status, keys)];
  const dialog = html("dialog", { class: "search", "aria-label": "Search" }, parts);

  const fill = () => {
    const query = input.value.trim().toLowerCase();
    const isNamed = (/** @type {Item} */ item) => Number(item.title.toLowerCase().includes(query));
    const found = matching(items, query).sort((a, b) => isNamed(b) - isNamed(a));
    results.replaceChildren(...found.slice(0, MAX_RESULTS).map((item) => itemLink(item)));
    status.textContent = counted(found.length, "match", "matches");
    if (found.length > MAX_RESULTS) status.textContent = `${exact(found.length - MAX_RESULTS)} more: type to narrow`;
  };
  input.addEventListener("input", fill);
  input.addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    // Closing gives the focus back to the button that opened the dialog, which this key must not press.
    event.preventDefault();
    results.querySelector("a")?.click();
  });
  dialog.addEventListener("click", ({ target }) => {
    if (target === dialog || (target instanceof Element && target.closest("a"))) dialog.close();
  });
  dialog.addEventListener("close", () => dialog.remove());
  fill();
  document.body.append(dialog);
  dialog.showModal();
}

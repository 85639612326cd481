// The tab for what the sidecars could not see: calls without context, and trees with a gap.

import { counted, exact, html } from "./dom.js";
import { badge, empty, heading, leftOut, paged, prose, section, sentence } from "./parts.js";
import { linkTo, report, serviceByName, totals } from "./report.js";

/** @param {import("./report.js").Lost} lost */
function drawLost({ service, calls, apis, moreApis, advice }) {
  const place = serviceByName.get(service);
  const name = place === undefined ? service : html("a", { href: linkTo.service(place) }, service);
  const callees = [apis.map((api) => html("code", "trace", api)), moreApis > 0 && ` and ${exact(moreApis)} more`];
  return html(
    "div",
    "finding",
    html("h3", "", name, badge(`${counted(calls, "call")} without context`, "warning")),
    apis.length > 0 && html("p", "muted", "Its calls to ", ...callees),
    html("p", "advice", prose(sentence(advice))),
  );
}

/** @param {{ cause: string, traces: number, example: string }} gap */
function drawGap({ cause, traces, example }) {
  return html(
    "div",
    "finding",
    html("h3", "", sentence(cause), badge(counted(traces, "tree"), "warning")),
    html("p", "muted", "As in trace ", html("code", "trace", example)),
  );
}

export function contextTab() {
  if (totals.lostCalls === 0 && totals.gaps === 0) {
    const words =
      "Every tree is whole, and these traces show no call without context. Only a recording with `--discover` " +
      "holds such calls. Without it, look at the metric `safenom_orphan_calls_total`.";
    return empty("good", "No lost context was found", words);
  }
  const whyItMatters =
    "A sidecar ties each call to the request that caused it by a header that the service passes on. " +
    "Where that fails, a policy does not see the call, and so does not protect it.";
  const aboutGaps =
    "A tree with an event missing is not judged. Give `safenom view` the recordings of all sidecars. " +
    "A few gaps are usual where a recording starts and ends.";
  return html("article", "page narrow", [
    heading("Context", "What the policies cannot see", html("p", "", whyItMatters)),
    report.lost.length > 0 && section("Services that lose context", paged(html("div", "box"), report.lost, drawLost)),
    leftOut([report.more.lost, "services"]),
    totals.gaps > 0 &&
      section("Trees with a gap", html("div", "box", report.gaps.map(drawGap)), html("p", "hint", prose(aboutGaps))),
  ]);
}

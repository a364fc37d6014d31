// The order of a page's parts.
"use strict";

function showWarnings(open) {
  if (!REPORT.warnings.length) return;
  const list = element("ul", {}, ...REPORT.warnings.map((words) => element("li", {}, words)));
  const summary = element("summary", {}, `Warnings: ${REPORT.warnings.length}`);
  document.querySelector("main").append(element("details", { className: "warnings", open }, summary, list));
}

if (REPORT.backtest) showVerdict(REPORT.backtest);
showWarnings(!(REPORT.backtest && REPORT.forecast));
if (REPORT.forecast) showForecast(REPORT.forecast);
if (REPORT.backtest) showBacktest(REPORT.backtest);
if (REPORT.sweep) showSweep(REPORT.sweep);

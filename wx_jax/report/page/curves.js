// Learning curves, and a sweep's trials.
"use strict";

function showCurves({ stages, whole }) {
  if (!stages.length) return;
  const stage = picker("curve-stage", "Stage", stages.map(([name]) => name), choose);
  const fit = picker("curve-fit", "Of", [], draw);
  const [losses, rates] = ["losses", "rates"].map((id) => element("div", { id }));
  const about = "A solid line is the validation loss, and a dotted one the training loss. Epoch 0 is before any training.";
  section("Learning curves", note(whole ? about : `${about} Only some fits are shown. curves.csv has them all.`), box("controls", stage.label, fit.label), losses, rates);
  const fits = () => stages[stage.at][1];

  function choose() {
    const isSweep = fits().some(({ trial }) => trial > 0);
    fit.offer(fits().map(({ trial, fold }) => (isSweep ? `trial ${trial}, fold ${fold}` : `fold ${fold}`)));
    draw();
  }

  function draw() {
    const { seeds } = fits()[fit.at];
    const longest = Math.max(...seeds.map((one) => one.learning_rate.length));
    const lines = (measure, label, style, more) =>
      seeds.map((one, place) => ({
        name: `seed ${one.seed}${label}`, legendgroup: `${one.seed}`, y: one[measure], mode: longest > 30 ? "lines" : "lines+markers",
        line: { color: COLOURS[place % COLOURS.length], ...style }, marker: { size: 4 }, ...more,
      }));
    const xaxis = { title: "epoch", range: [-0.5, longest - 0.5], ...(longest <= 10 && { dtick: 1 }) };
    const isPositive = seeds.every((one) => [...one.training_loss, ...one.validation_loss].every((loss) => loss == null || loss > 0));
    const traces = [...lines("validation_loss", "", {}), ...lines("training_loss", ", training", { dash: "dot" }, { showlegend: false })];
    plot(losses, traces, { height: 340, showlegend: true, xaxis, yaxis: { title: "loss", type: isPositive ? "log" : "linear", tickformat: ".3~g", hoverformat: ".4~g" } });
    const rateAxis = { title: "learning rate", rangemode: "tozero", tickformat: ".2~g", hoverformat: ".3~g" };
    plot(rates, lines("learning_rate", "", { shape: "vh" }), { height: 200, showlegend: false, xaxis, yaxis: rateAxis });
  }

  choose();
}

function showSweep({ headers, rows, notes, curves }) {
  section("The trials, the best first", table(headers, rows), ...notes.map(note));
  showCurves(curves);
}

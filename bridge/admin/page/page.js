// Draws /status once a second. Every value goes in through textContent, so text stays text.
"use strict";

const POINTS = 120;
const TONES = { active: "good", implicit: "info", pending: "wait", failing: "bad", refused: "bad" };
const SERIES = [
  ["events", "info", (s) => sum(s.events.map((e) => e.count))],
  ["acks", "good", (s) => sum(Object.values(s.acks))],
  ["refused", "bad", (s) => sum(Object.values(s.notifications)) - (s.notifications["204"] || 0)],
];
const samples = [];

const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const fill = (id, children) => document.getElementById(id).replaceChildren(...children);
const count = (n) => node("td", n.toLocaleString("en"), "number");
const badge = (text, tone) => node("span", text, `badge ${tone || "quiet"}`);

function node(tag, content, className = "") {
  const made = document.createElement(tag);
  made.className = className;
  made.append(content ?? "");
  return made;
}

function table(id, head, rows, empty) {
  const row = (cells, tag) => {
    const made = node("tr");
    made.append(...cells.map((cell) => (cell?.tagName === "TD" ? cell : node(tag, cell))));
    return made;
  };
  if (!rows.length) return fill(id, [row([node("td", empty, "quiet")])]);
  fill(id, [...(head ? [row(head, "th")] : []), ...rows.map((cells) => row(cells, "td"))]);
}

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return `${+(bytes / 1000 ** power).toFixed(1)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function span(seconds) {
  if (seconds < 120) return `${Math.max(0, Math.round(seconds))} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

function drawChart(status) {
  samples.push({ at: performance.now() / 1000, totals: SERIES.map(([, , total]) => total(status)) });
  if (samples.length > POINTS) samples.shift();
  const rates = SERIES.map((_, n) =>
    samples.slice(1).map((s, i) => Math.max(0, s.totals[n] - samples[i].totals[n]) / (s.at - samples[i].at)));
  const peak = Math.max(1, ...rates.flat());
  fill("chart", SERIES.map(([, tone], n) => {
    const line = document.createElementNS(document.getElementById("chart").namespaceURI, "polyline");
    const step = 600 / Math.max(1, rates[n].length - 1);
    line.setAttribute("points", rates[n].map((rate, i) => `${i * step},${108 - (rate / peak) * 104}`).join(" "));
    line.setAttribute("class", tone);
    return line;
  }));
  fill("legend", SERIES.map(([name, tone], n) => node("span", `● ${name} ${Math.round(rates[n].at(-1) ?? 0)}`, tone)));
  fill("scale", [`last ${span(samples.at(-1).at - samples[0].at)}, peak ${Math.round(peak)}`]);
}

function subscriptionRow(s) {
  const ungranted = s.eventsNotGranted.length ? `feature not granted for ${s.eventsNotGranted.join(", ")}` : "";
  const heard = s.lastEventAt ? `${span((Date.now() - Date.parse(s.lastEventAt)) / 1000)} ago` : "never";
  return [s.name, s.producer, node("td", s.apiRoot, "quiet"), badge(s.state, TONES[s.state]), heard,
    node("td", s.error || s.remark || ungranted, s.error ? "note bad" : "note wait")];
}

function draw(status) {
  const { spool } = status;
  fill("badges", [
    status.ready ? badge("ready", "good") : badge("not ready", "bad"),
    status.kafka.up ? badge("Kafka up", "good") : badge("Kafka down", "bad"),
    status.leader ? badge("leader", "info") : badge("follower"),
  ]);
  fill("about", [`version ${status.version}, up ${span((Date.now() - Date.parse(status.startedAt)) / 1000)}`]);
  fill("problems", [
    ...status.problems.map((p) => node("li", `${p.what}: ${p.error}`)),
    ...status.warnings.map((w) => node("li", `${w.what}: ${w.error}`, "wait")),
  ]);
  drawChart(status);
  document.getElementById("fill").value = spool ? spool.bytes / spool.limitBytes : 0;
  table("spool", null, spool ? [
    ["Records waiting", count(spool.records)],
    ["Size", count(`${size(spool.bytes)} of ${size(spool.limitBytes)}`)],
    ["Oldest", count(spool.records ? span(spool.ageSeconds) : "none")],
  ] : [], "The spool is off.");
  const troubledFirst = [...status.subscriptions].sort((a, b) => !a.error - !b.error);
  table("subscriptions", ["Name", "Producer", "Address", "State", "Last event", "Last error"],
    troubledFirst.map(subscriptionRow), "None is configured.");
  table("events", null,
    [...status.events].sort((a, b) => b.count - a.count).map((e) => [e.type, e.producer, count(e.count)]), "None yet.");
  table("deviations", null,
    status.deviations.map((d) => [node("td", d.pointer, "note"), d.producer, count(d.count)]), "None.");
  table("answers", null, [
    ...Object.entries(status.notifications).filter(([, n]) => n).map(([code, n]) => [`Answered ${code}`, n]),
    ["Dead letters", status.deadLetters],
    ...Object.entries(status.acks).map(([outcome, n]) => [`Acks ${outcome.toLowerCase()}`, n]),
  ].map(([name, n]) => [name, count(n)]));
}

async function refresh() {
  try {
    draw(await (await fetch("status")).json());
  } catch {
    fill("badges", [badge("no answer from the bridge", "bad")]);
  }
  setTimeout(refresh, 1000);
}

refresh();

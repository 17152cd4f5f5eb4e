"use strict";

// What all the scripts share: the plan, and the forms of an answer.

const byId = (id) => document.getElementById(id);
const plan = JSON.parse(byId("data").textContent);
const takesTags = plan.betweenTags !== null;

// An answer is a class's index, a sorted list of them if a row takes tags, or one of these.
const OPEN = null;
const UNSURE = -1;
const NONE = -2;

const same = (a, b) => String(a) === String(b);
const isAnswer = (x) =>
  x === OPEN || x === UNSURE || x === NONE || [x].flat().every((i) => Number.isInteger(i) && i in plan.classes);

function nameOf(answer) {
  if (answer === OPEN) return "open";
  if (answer === UNSURE) return "can't tell";
  if (answer === NONE) return takesTags ? "no tags" : "none of these";
  return [answer].flat().map((i) => plan.classes[i]).join(", ");
}

// "rows 3, 17, 20", for a question to the checker.
function rowsNamed(places) {
  const rows = places.slice(0, 30).map((place) => plan.items[place].row);
  const rest = places.length - rows.length;
  return `${rows.length > 1 ? "rows" : "row"} ${rows.join(", ")}${rest ? ` and ${rest} more` : ""}`;
}

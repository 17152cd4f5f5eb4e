// The file of answers: writing it, and reading it back however a spreadsheet saved it.

function cellOf(answer) {
  if (answer === OPEN) return "";
  if (answer === UNSURE) return plan.unsure;
  if (answer === NONE) return plan.none;
  return [answer].flat().map((index) => plan.cells[index]).join(plan.betweenTags);
}

function answersFile() {
  const lines = plan.items.map((item, place) => {
    const cell = cellOf(answerAt(place));
    return `${item.row},${cell && `"${cell.replaceAll('"', '""')}"`},${plan.id}\r\n`;
  });
  return new Blob([`\ufeffrow,label,${plan.idHeading}\r\n`, ...lines], { type: "text/csv" });
}

async function textOf(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  if (bytes[0] === 0x50 && bytes[1] === 0x4b) throw new Error("It is a workbook. Save it as a CSV file first.");
  return new TextDecoder({ 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8").decode(bytes);
}

// The records, and whether the text ends inside quotes.
function parseCsv(text, delimiter) {
  const records = [[]];
  let [cell, quoted] = ["", false];
  const source = `${text.replace(/\r\n?/g, "\n")}\n`;
  for (let i = 0; i < source.length; i++) {
    const char = source[i];
    if (quoted && char === '"' && source[i + 1] === '"') cell += source[i++];
    else if (char === '"' && (quoted || !cell.trim())) quoted = !quoted;
    else if (quoted || (char !== delimiter && char !== "\n")) cell += char;
    else {
      records.at(-1).push(cell.trim());
      cell = "";
      if (char === "\n") records.push([]);
    }
  }
  return { records, quoted };
}

const folded = (cell) =>
  cell.normalize("NFKC").replaceAll("’", "'").toLowerCase().trim().replace(/\s+/g, " ").replace(/^'/, "");

// The records below the headings, each as its row, its label and its plan's id.
function recordsIn(text) {
  for (const delimiter of ",;\t|") {
    const { records, quoted } = parseCsv(text, delimiter);
    const start = records.findIndex((cells) => ["row", "label"].every((x) => cells.map(folded).includes(x)));
    if (start < 0) continue;
    if (quoted) throw new Error("It is cut off in the middle of a line.");
    const headings = records[start].map(folded);
    const idAt = headings.findLastIndex((x) => x.replace(/_+$/, "") === plan.idHeading);
    const columns = [headings.indexOf("row"), headings.indexOf("label"), idAt];
    return records.slice(start + 1).map((cells) => columns.map((place) => cells[place] ?? ""));
  }
  throw new Error("It has no columns named row and label.");
}

// From the strictest reading of a cell to the loosest. A reading that two classes share names neither.
const spellings = [(cell) => cell.replace(/\r\n?/g, "\n").trim(), folded].map((form) => {
  const table = new Map();
  plan.classes.forEach((name, index) => {
    for (const key of new Set([name, plan.cells[index]].map(form))) table.set(key, table.has(key) ? NaN : index);
  });
  return (cell) => table.get(form(cell));
});
const classIn = (cell) => spellings.map((find) => find(cell)).find((index) => index >= 0);

function answerIn(cell) {
  if (classIn(cell) === undefined) {
    if (/^(\?+|unsure|unknown|n\/a|can't tell)$/.test(folded(cell))) return UNSURE;
    if (/^\(*(none of these|no tags)\)*$/.test(folded(cell))) return NONE;
  }
  const indices = (takesTags ? cell.split(plan.betweenTags) : [cell]).map(classIn);
  if (indices.includes(undefined)) throw new Error(`"${cell}" is none of the classes.`);
  return takesTags ? [...new Set(indices)].sort((a, b) => a - b) : indices[0];
}

// The file's answers by place. Nothing is taken from a file that has a fault.
function answersIn(text) {
  const places = new Map(plan.items.map((item, place) => [item.row, place]));
  const found = new Map();
  for (const [row, label, id] of recordsIn(text)) {
    if (!row && !label) continue;
    if (id && folded(id) !== plan.id) throw new Error(`It is for another plan: ${id}, and this is ${plan.id}.`);
    const place = places.get(row && Number(row.replace(/[,.' ](?=\d{3}\b)/g, "").replace(",", ".")));
    if (place === undefined) throw new Error(`It is for another plan: row ${row} is not here.`);
    if (!label) continue;
    const answer = answerIn(label);
    if (!same(found.get(place) ?? answer, answer)) throw new Error(`It has two answers for row ${row}.`);
    found.set(place, answer);
  }
  return [...found];
}

// What the checker sees and does: one row, or the overview of all.

const searching = plan.keys.length === 0;
let current = 0;
// The tags that are ticked for the current row, and not yet given as its answer.
let ticked = new Set();
let matches = [];
let highlighted = 0;

// Users' words only ever enter the page as text.
function element(tag, text) {
  const made = document.createElement(tag);
  made.textContent = text;
  made.dir = "auto";
  return made;
}

// Each paragraph has a direction of its own. A lead such as "BBC:" must not set it, so letters vote.
function paragraph(text) {
  const made = element("div", text);
  const count = (pattern) => text.slice(0, 2000).match(pattern)?.length ?? 0;
  const backwards = count(/(?=\p{L})[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc]/gu);
  made.dir = 2 * backwards > count(/\p{L}/gu) ? "rtl" : "ltr";
  return made;
}

function paragraphs(tag, text) {
  const made = element(tag, "");
  for (const line of text.split(/(?<=\n)/)) made.append(paragraph(line));
  return made;
}

function say(text) {
  byId("message").textContent = text;
  byId("message").hidden = !text;
}

const openPlaces = () => placesWhere((place) => answerAt(place) === OPEN);

function showView(overview) {
  byId("overview").hidden = !overview;
  byId("question").hidden = overview;
  byId("toggle").textContent = overview ? "Back to the row" : "Overview";
  const [done, changed] = [entries.length - openPlaces().length, changedPlaces()];
  byId("count").textContent = `${done} of ${entries.length} answered`;
  Object.assign(byId("progress"), { max: entries.length, value: done });
  byId("download").classList.toggle("ready", done === entries.length);
  byId("changed").hidden = !changed.length;
  byId("changed-text").textContent = changed.length
    ? `This page has changed since you answered ${rowsNamed(changed)}. Those answers may no longer fit.`
    : "";
}

function showAnswer() {
  const given = answerAt(current);
  const marked = (index) => (takesTags ? ticked.has(index) : given === index);
  classButtons.forEach((button, index) => button.setAttribute("aria-pressed", marked(index)));
  byId("unsure").setAttribute("aria-pressed", given === UNSURE);
  byId("none").setAttribute("aria-pressed", given === NONE);
  byId("given").textContent = given === OPEN ? "No answer yet" : `Your answer: ${nameOf(given)}`;
  if (ticked.size && !same(tickedTags(), given)) byId("given").textContent = `Ticked: ${nameOf(tickedTags())}`;
  byId("clear").disabled = given === OPEN;
  byId("done").disabled = !ticked.size;
}

function showMore() {
  const { scrollHeight, scrollTop, clientHeight } = byId("item");
  byId("more").hidden = scrollHeight - scrollTop - clientHeight < 24;
}

function showRow(place) {
  current = Math.min(Math.max(place, 0), entries.length - 1);
  const item = plan.items[current];
  ticked = new Set(Array.isArray(answerAt(current)) ? answerAt(current) : []);
  showView(false);
  byId("place").textContent = `Check ${current + 1} of ${entries.length}, row ${item.row}`;
  byId("image").hidden = !item.image;
  if (item.image) byId("image").src = item.image;
  byId("texts").replaceChildren(
    ...plan.headings.flatMap((heading, i) => [element("dt", heading), paragraphs("dd", item.texts[i])]),
  );
  byId("back").disabled = current === 0;
  byId("next").disabled = current === entries.length - 1;
  showAnswer();
  resetSearch();
  byId("item").scrollTop = byId("classes").scrollTop = 0;
  window.scrollTo(0, 0);
  showMore();
}

function showOverview() {
  const open = openPlaces().length;
  byId("summary").textContent = open
    ? `Rows still open: ${open}. Choose any row to go to it.`
    : "Every row has an answer. Download the answers, and send that file back.";
  const buttons = entries.map(({ answer }, place) => {
    const button = element("button", `${place + 1}. ${nameOf(answer)}`);
    button.classList.toggle("open", answer === OPEN);
    // The second half of a double click on a class can land here.
    button.onclick = (event) => event.detail < 2 && showRow(place);
    return button;
  });
  byId("rows").replaceChildren(...buttons);
  showView(true);
}

function showNextOpen(start) {
  const open = openPlaces();
  if (open.length) showRow(open.find((place) => place >= start) ?? open[0]);
  else showOverview();
}

function answer(choice) {
  const correcting = answerAt(current) !== OPEN;
  record([[current, choice]]);
  say("");
  if (correcting && current + 1 < entries.length) showRow(current + 1);
  else showNextOpen(current + 1);
}

const tickedTags = () => [...ticked].sort((a, b) => a - b);

function choose(index) {
  if (!takesTags) return answer(index);
  if (!ticked.delete(index)) ticked.add(index);
  showAnswer();
  resetSearch();
}

function clear(places) {
  record(places.map((place) => [place, OPEN]));
  showRow(places[0]);
}

// Show what another tab, or the disk, has added. This must not wait for anything, or an answer given
// meanwhile would pass for another tab's, and the page would move on under the checker's hands.
function catchUp(texts) {
  const [before, given] = [JSON.stringify(entries), answerAt(current)];
  texts.forEach(take);
  if (JSON.stringify(entries) === before) return;
  if (byId("question").hidden) showOverview();
  else if (same(given, answerAt(current))) showView(false);
  else if (given === OPEN) showNextOpen(current);
  else showRow(current);
}

// The buttons, and the search among them.

function onPress(button, act) {
  button.onclick = (event) => {
    // If the button kept the focus, Space would press it again for the next row.
    if (event.detail || !takesTags || button.id) button.blur();
    // The second half of a double click would answer a row that nobody has seen.
    if (event.detail < 2) act();
  };
}

const classButtons = plan.classes.map((name, index) => {
  const button = element("button", name);
  if (!searching) {
    button.dataset.key = plan.keys[index];
    button.setAttribute("aria-keyshortcuts", plan.keys[index]);
  }
  onPress(button, () => choose(index));
  return button;
});

function highlight(place) {
  highlighted = Math.min(Math.max(place, 0), matches.length - 1);
  const chosen = byId("search").value.trim() ? classButtons[matches[highlighted]] : undefined;
  classButtons.forEach((button) => button.classList.toggle("first", button === chosen));
  chosen?.scrollIntoView({ block: "nearest" });
}

function filterClasses() {
  matches = search(byId("search").value.trim());
  const [wanted, shown] = [matches.map((index) => classButtons[index]), byId("classes").children];
  if (wanted.length !== shown.length || wanted.some((button, i) => button !== shown[i])) {
    byId("classes").replaceChildren(...wanted);
  }
  byId("nothing").hidden = matches.length > 0;
  highlight(0);
}

function resetSearch() {
  byId("search").value = "";
  filterClasses();
  // On a touch screen, focus would raise a keyboard over the row.
  if (searching && matchMedia("(hover: hover)").matches) byId("search").focus({ preventScroll: true });
}

// The keys. Each handler says whether it used the key.

function onSearchKey({ key }) {
  if (key === "Enter" && matches.length) choose(matches[highlighted]);
  else if (key === "ArrowDown") highlight(highlighted + 1);
  else if (key === "ArrowUp") highlight(highlighted - 1);
  else return false;
  return true;
}

function onRowKey({ key, target }) {
  const index = plan.keys.indexOf(key.toLowerCase());
  if (index >= 0) choose(index);
  else if (key === "?") answer(UNSURE);
  else if (key === "!") answer(NONE);
  else if (key === "Enter" && ticked.size && target.tagName !== "BUTTON") answer(tickedTags());
  else if (key === "Delete" && answerAt(current) !== OPEN) clear([current]);
  else if (key === "ArrowLeft") showRow(current - 1);
  else if (key === "ArrowRight") showRow(current + 1);
  else {
    // The character goes into the search box, wherever the focus was.
    if (searching && key.length === 1 && key !== " ") byId("search").focus();
    return false;
  }
  return true;
}

function onKey(event) {
  // Safari ends an input method's composition with an Enter that only its key code gives away.
  if (event.isComposing || event.keyCode === 229) return;
  if ((event.ctrlKey || event.metaKey) && event.key.toLowerCase() === "s") {
    event.preventDefault();
    if (!event.repeat) download();
  }
  if (event.ctrlKey || event.metaKey || event.altKey || byId("question").hidden) return;
  const typing = byId("search").value.trim() && event.target.tagName !== "BUTTON";
  if (typing) byId("search").focus();
  // A key that is held down would answer row after row.
  if (event.repeat && !typing && !event.key.startsWith("Arrow")) event.preventDefault();
  else if (typing ? onSearchKey(event) : onRowKey(event)) event.preventDefault();
}

// Downloading and loading.

function download() {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(answersFile());
  link.download = `answers-${plan.id}.csv`;
  link.click();
  notDownloaded = false;
  const open = openPlaces().length;
  say(open ? `Downloaded, but rows are still open: ${open}. Answer them and download again before you send the file.` : "");
}

async function load() {
  const [file] = byId("file").files;
  if (!file) return;
  try {
    const found = answersIn(await textOf(file));
    const differing = found.filter(([place, choice]) => !same(answerAt(place) ?? choice, choice));
    const question = `The file has other answers than yours for ${rowsNamed(differing.map(([place]) => place))}.`;
    if (differing.length && !confirm(`${question} Load it, and replace those?`)) throw new Error("Nothing has changed.");
    record(found);
    say(`Loaded ${found.length} answers from ${file.name}.`);
    showNextOpen(0);
  } catch (error) {
    say(`${file.name} was not loaded. ${error.message}`);
  }
  byId("file").value = "";
}

// Start.

const task = takesTags ? "Tick every tag that fits the row, and then press Done." : "Choose the class that fits each row best.";
byId("instructions").replaceChildren(...paragraphs("div", plan.instructions || task).children);
byId("none").textContent = takesTags ? "No tags" : "None of these";
byId("cost").textContent =
  `Choose "${byId("none").textContent}" if you are sure that nothing on the list fits. Choose "Can't tell" only if you ` +
  "cannot decide, since each one makes the results less precise.";
byId("keys").textContent =
  `Keys: ${searching ? "type a name and press Enter" : "each button shows its own"}. ${takesTags ? "Enter is Done. " : ""}` +
  "Delete clears the answer, and Ctrl+S downloads.";
byId("search").hidden = !searching;
byId("done").hidden = !takesTags;
byId("search").oninput = filterClasses;
byId("item").onscroll = byId("image").onload = window.onresize = showMore;
byId("more").onclick = () => byId("item").scrollBy(0, 0.8 * byId("item").clientHeight);
for (const [id, step] of [["back", -1], ["next", 1]]) {
  byId(id).onclick = (event) => {
    if (event.detail) byId(id).blur();
    showRow(current + step);
  };
}
byId("file").onchange = load;
onPress(byId("toggle"), () => (byId("overview").hidden ? showOverview() : showRow(current)));
onPress(byId("download"), download);
onPress(byId("load"), () => byId("file").click());
onPress(byId("unsure"), () => answer(UNSURE));
onPress(byId("none"), () => answer(NONE));
onPress(byId("done"), () => answer(tickedTags()));
onPress(byId("clear"), () => clear([current]));
onPress(byId("clear-changed"), () => clear(changedPlaces()));
onPress(byId("clear-all"), () => confirm("Clear all your answers? This cannot be undone.") && clear([...entries.keys()]));
onPress(byId("keep-changed"), () => {
  record(changedPlaces().map((place) => [place, answerAt(place)]));
  showView(byId("question").hidden);
});
document.addEventListener("keydown", onKey);
window.addEventListener("beforeunload", (event) => notDownloaded && event.preventDefault());
window.addEventListener("storage", () => catchUp(localTexts()));
window.addEventListener("focus", () => diskTexts().then(catchUp));
document.addEventListener("visibilitychange", () => diskTexts().then(catchUp));

// Some browsers refuse only when something is written.
write([["torchcp_noise", ""]]);
localTexts().forEach(take);
showNextOpen(0);
diskTexts().then(catchUp);

// Keeping the answers. Each goes to two stores, and of a row's entries the latest counts.
// IndexedDB reaches the disk at once, so it outlasts a crash. localStorage may take a minute to,
// but it is read without waiting and tells other tabs of a change.

// For each item: its answer, when that was given, and a digest of what the checker saw then.
const entries = plan.items.map(() => ({ answer: OPEN, time: -1 }));
const answerAt = (place) => entries[place].answer;
const placesWhere = (test) => [...entries.keys()].filter(test);
const keyOf = (place) => `torchcp_noise ${plan.storageKey} ${plan.items[place].row}`;
let notDownloaded = false;

const digests = [];
function digestOf(place) {
  if (digests[place] === undefined) {
    const shown = JSON.stringify([plan.instructions, plan.items[place]]);
    let digest = 0;
    for (let i = 0; i < shown.length; i++) digest = (Math.imul(digest, 31) + shown.charCodeAt(i)) | 0;
    digests[place] = digest;
  }
  return digests[place];
}

// The answered rows that showed something else when they were answered.
const changedPlaces = () =>
  placesWhere((place) => answerAt(place) !== OPEN && entries[place].seen !== digestOf(place));

function take(text, place) {
  try {
    const kept = JSON.parse(text);
    // Pages of version 3 kept the bare answer.
    const entry = typeof kept === "number" ? { answer: kept, time: 0 } : kept;
    if (isAnswer(entry.answer) && entry.time > entries[place].time) entries[place] = entry;
  } catch {
    // There is no entry, or none that can be read.
  }
}

function withLocal(use) {
  try {
    use(window.localStorage);
    return true;
  } catch {
    return false;
  }
}

const database = new Promise((resolve, reject) => {
  const request = indexedDB.open("torchcp_noise", 1);
  request.onupgradeneeded = () => request.result.createObjectStore("answers");
  request.onsuccess = () => resolve(request.result);
  request.onerror = () => reject(request.error);
}).catch(() => null);

async function withDatabase(mode, use) {
  try {
    const transaction = (await database).transaction("answers", mode, { durability: "strict" });
    use(transaction.objectStore("answers"));
    return await new Promise((resolve) => {
      transaction.oncomplete = () => resolve(true);
      transaction.onabort = () => resolve(false);
    });
  } catch {
    return false;
  }
}

// Resolves to whether either store took the pairs of a key and a text.
async function write(pairs) {
  const local = withLocal((storage) => pairs.forEach(([key, text]) => storage.setItem(key, text)));
  const lasting = await withDatabase("readwrite", (store) => pairs.forEach(([key, text]) => store.put(text, key)));
  if (!local && !lasting) byId("storage").hidden = false;
  return local || lasting;
}

// Give each of these places its answer.
function record(changes) {
  for (const [place, answer] of changes) {
    entries[place] = { answer, time: Math.max(Date.now(), entries[place].time + 1), seen: digestOf(place) };
  }
  const pairs = changes.map(([place]) => [keyOf(place), JSON.stringify(entries[place])]);
  write(pairs).then((saved) => (notDownloaded ||= !saved));
}

// Each store's text for every place, or fewer if the store cannot be read.
function localTexts() {
  const texts = [];
  withLocal((storage) => entries.forEach((_, place) => (texts[place] = storage.getItem(keyOf(place)))));
  return texts;
}

async function diskTexts() {
  const texts = [];
  await withDatabase("readonly", (store) =>
    entries.forEach((_, place) => {
      store.get(keyOf(place)).onsuccess = (event) => (texts[place] = event.target.result);
    }),
  );
  return texts;
}

// Finding classes by their words, whatever the case, accents and punctuation.

const wordsOf = (text) =>
  text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().split(/[^\p{L}\p{N}]+/u).filter(Boolean);
const classWords = plan.classes.map(wordsOf);

// How well a class fits what was typed. Higher is better, and zero is no match.
function fit(index, typed) {
  const [name, words, query] = [plan.classes[index], classWords[index], wordsOf(typed)];
  if (name.trim() === typed) return 100;
  if (!query.length) return name.includes(typed) ? 1 : 0;
  const joined = words.join("");
  if (words.join(" ") === query.join(" ")) return name.toLowerCase() === typed.toLowerCase() ? 90 : 80;
  // A whole word beats the start of one, and that beats the middle.
  const ofWord = (part) => {
    if (words.includes(part)) return 40;
    if (words.includes(`${part}s`)) return 30;
    if (words.some((word) => word.startsWith(part))) return 20;
    return joined.includes(part) ? 10 : 0;
  };
  const worst = Math.min(...query.map(ofWord));
  return worst && worst + (joined.startsWith(query.join("")) ? 1 : 0);
}

// The indices of the classes that match, best first.
function search(typed) {
  if (!typed) return [...plan.classes.keys()];
  const fits = plan.classes.map((_, index) => fit(index, typed));
  return [...fits.keys()].filter((index) => fits[index] > 0).sort((a, b) => fits[b] - fits[a]);
}

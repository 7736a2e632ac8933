// Sort any table by a click on a header, and filter the long ones. The page is complete without this.
const LONG = 8;
const inOrder = new Intl.Collator("en", { numeric: true }).compare;

// The number that a cell starts with: 0.95 in "0.95 (0.01)", and NaN in text.
const numberIn = (text) => parseFloat(text.replace("−", "-").replace(/^[<>([]/, "").replace(/,(?=\d{3})/g, "").replace("inf", "Infinity"));
const isEmpty = (text) => /^(–†?)?$/.test(text);

function compare(a, b, sign) {
  if (isEmpty(a) || isEmpty(b)) return isEmpty(a) - isEmpty(b); // last in both directions
  const [x, y] = [numberIn(a), numberIn(b)];
  if (isNaN(x) !== isNaN(y)) return isNaN(x) - isNaN(y);
  return sign * (isNaN(x) ? inOrder(a, b) : x - y);
}

// Clicks go round: ascending, descending, and the order of the report.
function addSorting(table, headers, rows) {
  headers.forEach((header, k) => {
    const button = document.createElement("button");
    button.append(...header.childNodes);
    header.append(button);
    header.addEventListener("click", () => {
      const order = { ascending: "descending", descending: null }[header.getAttribute("aria-sort")];
      headers.forEach((each) => each.removeAttribute("aria-sort"));
      const sorted = [...rows];
      if (order !== null) {
        header.setAttribute("aria-sort", order ?? "ascending");
        sorted.sort((a, b) => compare(a.texts[k], b.texts[k], order ? -1 : 1));
      }
      for (const row of sorted) table.tBodies[0].append(row.element);
    });
  });
}

// A row stays if it matches every term. "name=value" asks for a whole cell of that column.
function matches(term, names, texts) {
  const [name, value] = term.split("=");
  const k = value ? names.indexOf(plain(name)) : -1;
  if (k >= 0) return plain(texts[k]) === plain(value);
  return texts.some((text) => text.toLowerCase().includes(term));
}

const plain = (text) => text.normalize("NFKC").toLowerCase().replace(/[\s_]/g, "");

function addFilter(table, headers, rows) {
  const names = headers.map((header) => plain(header.textContent));
  const example = `${names[0]}=${rows[0].texts[0].replaceAll(" ", "_")}`;
  const box = Object.assign(document.createElement("p"), { className: "filter small" });
  const input = Object.assign(document.createElement("input"), { type: "search", placeholder: `Filter by any text, or ${example}` });
  const count = document.createElement("output");
  const filter = () => {
    const terms = input.value.toLowerCase().replace(/\s*=\s*/g, "=").split(/\s+/);
    for (const row of rows) row.element.hidden = !terms.every((term) => matches(term, names, row.texts));
    count.textContent = `${rows.filter((row) => !row.element.hidden).length} of ${rows.length} rows`;
  };
  input.setAttribute("aria-label", "Filter the rows");
  input.addEventListener("input", filter);
  box.append(input, count);
  const frame = table.closest(".scroll") ?? table;
  frame.classList.add("long");
  frame.before(box);
  filter();
}

for (const table of document.querySelectorAll("table")) {
  const headers = [...table.tHead.rows[0].cells];
  const rows = [...(table.tBodies[0]?.rows ?? [])].map((element) => ({
    element,
    texts: [...element.cells].map((cell) => cell.textContent.trim()),
  }));
  if (rows.length > 2) addSorting(table, headers, rows);
  if (rows.length > LONG) addFilter(table, headers, rows);
}

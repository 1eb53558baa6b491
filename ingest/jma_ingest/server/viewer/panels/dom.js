/** @file Build and change elements. Text always goes in as text, so no name can become markup. */

/**
 * @typedef {Record<string, string | number>} Attributes
 * @typedef {{value: string | number, label: string, group?: string}} Option
 */

/**
 * Return the element of the page that has this id.
 * @template {Element} [Kind=HTMLElement]
 * @param {string} id
 * @param {new () => Kind} [kind]
 * @returns {Kind}
 */
export function byId(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof (kind ?? HTMLElement))) throw new Error(`the page lacks #${id}`);
  return /** @type {any} */ (found);
}

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {(Node | string)[]} children
 */
export function element(tag, attributes, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {(Node | string)[]} children
 */
export function svgElement(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Return a sentence of the server's, which is in English whatever the page's language.
 * @param {string} sentence
 */
export function serverSentence(sentence) {
  // A warning may end with advice on an option of the query, which the viewer does not offer.
  const text = sentence.replace(/(\. With|;) allow_missing=.*$/, "");
  return element("span", { lang: "en", class: "server-sentence" }, text);
}

/**
 * Replace the children only if they differ, so that an open list stays open and no alert is read out twice.
 * @param {Element} parent
 * @param {Node[]} children
 */
export function setChildren(parent, children) {
  const old = parent.childNodes;
  const isSame = old.length === children.length && children.every((one, at) => one.isEqualNode(old[at]));
  if (!isSame) parent.replaceChildren(...children);
}

/**
 * Fill a list with its options, and choose one.
 * @param {HTMLSelectElement} select
 * @param {Option[]} options
 * @param {string | number | null} chosen A null chooses the option whose value is empty.
 */
export function setOptions(select, options, chosen) {
  const groups = [...new Set(options.map(({ group }) => group))];
  const children = groups.flatMap((label) => {
    const items = options
      .filter(({ group }) => group === label)
      .map((option) => element("option", { value: option.value }, option.label));
    return label ? element("optgroup", { label }, ...items) : items;
  });
  setChildren(select, children);
  if (select.value !== String(chosen ?? "")) select.value = String(chosen ?? "");
}

/**
 * Show or hide a control together with its label.
 * @param {Element} control
 * @param {boolean} isShown
 */
export function showField(control, isShown) {
  control.closest(".field")?.toggleAttribute("hidden", !isShown);
}

/**
 * Give a control that shows only a sign its name, as a tooltip and for screen readers.
 * @param {HTMLElement} control
 * @param {string} name
 */
export function setName(control, name) {
  control.setAttribute("aria-label", name);
  if (control.matches("button, a")) control.title = name;
}

/**
 * @template {Element} Kind
 * @param {Kind} parent
 * @param {Attributes} attributes
 * @param {(Node | string)[]} children
 */
function filled(parent, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) parent.setAttribute(name, String(value));
  parent.append(...children);
  return parent;
}

/** Builds elements. Strings only ever become text nodes, so a key's name cannot become markup. */

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child !== null && child !== false && child !== ''));
  return element;
}

/** Creates an element. `selector` is a tag and its classes, as in `span.pill.good`. */
export function el(selector, ...children) {
  const [tag, ...classes] = selector.split('.');
  return fill(document.createElement(tag), classes.length > 0 ? { class: classes.join(' ') } : {}, children);
}

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

export const byId = (id) => document.getElementById(id);

/** Changes only what differs, so that a selection, the focus or a click survives the next poll. */
function patch(parent, wanted) {
  for (const [i, next] of wanted.entries()) {
    const current = parent.childNodes[i];
    if (current === undefined) parent.append(next);
    else if (current.cloneNode().isEqualNode(next.cloneNode())) patch(current, [...next.childNodes]);
    else current.replaceWith(next);
  }
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

export const show = (id, ...content) => patch(byId(id), [...el('div', ...content).childNodes]);

export const nothing = (text) => el('p.muted', text);
export const pair = (left, right) => el('div.pair', left, right);
export const list = (items) =>
  el(
    'ul',
    items.map((content) => el('li', content)),
  );

export function table(headings, rows) {
  const cell = (content, column) => fill(el('td'), { 'data-heading': headings[column] }, [content]);
  const head = el(
    'tr',
    headings.map((heading) => el('th', heading)),
  );
  return el(
    'table',
    el('thead', head),
    el(
      'tbody',
      rows.map((cells) => el('tr', cells.map(cell))),
    ),
  );
}

export function bar(share, tone) {
  const filled = el('div');
  filled.style.setProperty('--share', `${(100 * Math.min(share || 0, 1)).toFixed(1)}%`);
  return el(`div.bar.${tone}`, filled);
}

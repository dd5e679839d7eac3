// Building elements. Text only ever becomes text nodes, so nothing that a device says can turn into markup.

// Anything narrower is a window in mid-resize, and not worth drawing.
export const NARROWEST = 160;

export const byId = (id) => document.getElementById(id);

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.filter(Boolean));
  return element;
}

// Leaving equal content alone keeps the reader's selection, and spares a screen reader the repeat.
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function setChildren(element, children) {
  const held = element.children;
  const same = children.length === held.length && children.every((child, k) => child.isEqualNode(held[k]));
  if (!same) element.replaceChildren(...children);
}

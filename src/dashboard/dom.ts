// Text only ever becomes text nodes and attribute values here, so nothing from a message can be markup.

export type Child = Node | string | false | undefined | readonly Child[];
type Attributes = Readonly<Record<string, string | number | undefined>>;

const SVG_TAGS = ["svg", "path", "rect", "line", "text", "title"];

function flatten(child: Child): (Node | string)[] {
  if (child === false || child === undefined) return [];
  return typeof child === "string" || child instanceof Node ? [child] : child.flatMap(flatten);
}

/** `tag` may end in classes, as in "div.card.advice". */
export function h(tag: string, attributes: Attributes = {}, ...children: Child[]): Element {
  const [name = "div", ...classes] = tag.split(".");
  const element = SVG_TAGS.includes(name)
    ? document.createElementNS("http://www.w3.org/2000/svg", name)
    : document.createElement(name);
  element.classList.add(...classes.filter(Boolean));
  for (const [key, value] of Object.entries(attributes))
    if (value !== undefined) element.setAttribute(key, String(value));
  element.append(...flatten(children));
  return element;
}

export function button(label: string, action: string, data: Attributes = {}, described = label): Element {
  const attributes = Object.fromEntries(Object.entries(data).map(([key, value]) => [`data-${key}`, value]));
  return h("button", { type: "button", "data-action": action, "aria-label": described, ...attributes }, label);
}

/** A heading that starts with "#" is for a column of numbers. */
export function table(head: readonly string[], rows: readonly (readonly Child[])[], empty: string): Element {
  if (rows.length === 0) return h("p.empty", {}, empty);
  const kind = (column: number): string => (head[column]?.startsWith("#") ? "number" : "");
  return h(
    "table",
    {},
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        head.map((text, column) => h(`th.${kind(column)}`, { scope: "col" }, text.replace("#", ""))),
      ),
    ),
    h(
      "tbody",
      {},
      rows.map((cells) =>
        h(
          "tr",
          {},
          cells.map((cell, column) => h(`td.${kind(column)}`, {}, cell)),
        ),
      ),
    ),
  );
}

/** Makes `parent` show `children`, keeping the nodes that it can, so that focus, selection and open details survive. */
export function patch(parent: Element, children: Child): void {
  const wanted = flatten(children).map((child) => (typeof child === "string" ? new Text(child) : child));
  wanted.forEach((next, index) => {
    const present = parent.childNodes[index];
    if (present === undefined) parent.append(next);
    else if (present.nodeName !== next.nodeName) present.replaceWith(next);
    else if (present instanceof Element && next instanceof Element) {
      for (const name of present.getAttributeNames())
        if (!next.hasAttribute(name) && name !== "open") present.removeAttribute(name);
      for (const { name, value } of next.attributes)
        if (present.getAttribute(name) !== value) present.setAttribute(name, value);
      patch(present, [...next.childNodes]);
    } else if (present.nodeValue !== next.nodeValue) present.nodeValue = next.nodeValue;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

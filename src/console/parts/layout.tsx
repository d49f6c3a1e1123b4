import type { ComponentChildren, JSX } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { href } from "../route.js";
import { useSession } from "../session.js";

interface Titled {
  title: ComponentChildren;
  actions?: ComponentChildren;
  children: ComponentChildren;
}

/** Takes the focus, as it would after a full page load. */
export function Page({ title, actions, children }: Titled): JSX.Element {
  const heading = useRef<HTMLHeadingElement>(null);
  useEffect(() => {
    scrollTo(0, 0);
    heading.current?.focus({ preventScroll: true });
  }, []);
  useEffect(() => {
    document.title = `\u2068${heading.current?.textContent}\u2069 · strathon-auth`;
  });
  return (
    <>
      <div class="heading">
        <h1 ref={heading} tabIndex={-1}>
          <bdi>{title}</bdi>
        </h1>
        <div class="actions">{actions}</div>
      </div>
      {children}
    </>
  );
}

export function Card({ title, actions, children }: Titled): JSX.Element {
  return (
    <section class="card">
      <div class="heading">
        <h2>{title}</h2>
        <div class="actions">{actions}</div>
      </div>
      {children}
    </section>
  );
}

export function Empty({ children }: { children: ComponentChildren }): JSX.Element {
  return <p class="empty">{children}</p>;
}

export function Facts({ facts }: { facts: Record<string, ComponentChildren> }): JSX.Element {
  const given = Object.entries(facts).filter(([, value]) => value !== undefined);
  return (
    <dl class="facts">
      {given.map(([name, value]) => (
        <div key={name}>
          <dt>{name}</dt>
          <dd>{value}</dd>
        </div>
      ))}
    </dl>
  );
}

export interface Column<Row> {
  title: string;
  cell(row: Row): ComponentChildren;
  /** `wide` is left out on a phone, and `number` stands on the right. */
  class?: string;
}

export function Table<Row>({ columns, rows }: { columns: Column<Row>[]; rows: Row[] }): JSX.Element {
  return (
    <table>
      <thead>
        <tr>
          {columns.map((column) => (
            <th key={column.title} scope="col" class={column.class}>
              {column.title}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map((row, index) => (
          <tr key={index}>
            {columns.map((column) => (
              <td key={column.title} class={column.class}>
                {column.cell(row)}
              </td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

/** A cursor leads only forward. The browser's Back is the way to the page before. */
export function Pager({ path, next }: { path: string; next: string | undefined }): JSX.Element | null {
  const { query } = useSession();
  if (!query.cursor && !next) return null;
  const link = (text: string, cursor: string | undefined): JSX.Element => (
    <a class="button" href={href(path, { ...query, cursor })} onClick={() => scrollTo(0, 0)}>
      {text}
    </a>
  );
  return (
    <nav class="pager" aria-label="Pages">
      {query.cursor && link("Newest", undefined)}
      {next && link("Older", next)}
    </nav>
  );
}

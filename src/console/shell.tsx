// The frame around every view, and the choice of view.
import type { JSX } from "preact";
import { useMemo } from "preact/hooks";
import { holds, type OwnScope } from "../keys/scopes.js";
import { VERSION } from "../keys/version.js";
import { type Caller, connect } from "./api.js";
import { Empty, Page } from "./parts/layout.js";
import { Switcher } from "./parts/switcher.js";
import { href, useRoute } from "./route.js";
import { type Session, SessionContext } from "./session.js";
import { Audit } from "./views/audit.js";
import { KeyPage } from "./views/key.js";
import { EditKey, NewKey } from "./views/key-form.js";
import { Keys } from "./views/keys.js";
import { Overview } from "./views/overview.js";
import { ProjectPage } from "./views/project.js";
import { NewProject } from "./views/project-form.js";
import { Projects } from "./views/projects.js";

const SECTIONS: [title: string, path: string, needs: OwnScope][] = [
  ["Overview", "/", "api_keys:read"],
  ["Keys", "/keys", "api_keys:read"],
  ["Projects", "/projects", "projects:manage"],
  ["Audit", "/audit", "audit:read"],
];

const VIEWS: [path: RegExp, needs: OwnScope, View: (props: { id: string }) => JSX.Element][] = [
  [/^\/$/, "api_keys:read", Overview],
  [/^\/keys$/, "api_keys:read", Keys],
  [/^\/new-key$/, "api_keys:write", NewKey],
  [/^\/keys\/([^/]+)$/, "api_keys:read", KeyPage],
  [/^\/keys\/([^/]+)\/edit$/, "api_keys:write", EditKey],
  [/^\/projects$/, "projects:manage", Projects],
  [/^\/new-project$/, "projects:manage", NewProject],
  [/^\/projects\/([^/]+)$/, "projects:manage", ProjectPage],
  [/^\/audit$/, "audit:read", Audit],
];

/** A key that may write keys but not read them has no list to start from. */
function sectionsOf({ may }: Session): typeof SECTIONS {
  const all: typeof SECTIONS = may("api_keys:read")
    ? SECTIONS
    : [["New key", "/new-key", "api_keys:write"], ...SECTIONS];
  return all.filter(([, , needs]) => may(needs));
}

function viewAt(path: string, session: Session): JSX.Element {
  const { caller, query, may } = session;
  if (query.project && ![caller.project, caller.projectId].includes(query.project) && !may("projects:admin")) {
    return (
      <Page title="Not allowed">
        <Empty>
          This address is in another project, which needs projects:admin. <a href="#/">Go to your own</a>
        </Empty>
      </Page>
    );
  }
  const shown = (path === "/" && sectionsOf(session)[0]?.[1]) || path;
  const [pattern, needs, View] = VIEWS.find(([each]) => each.test(shown)) ?? [];
  if (pattern && needs && View && may(needs)) return <View id={pattern.exec(shown)?.[1] ?? ""} />;
  return (
    <Page title={needs ? "Not allowed" : "Not found"}>
      <Empty>{needs ? `This view needs a key with the scope ${needs}.` : "There is no view at this address."}</Empty>
    </Page>
  );
}

interface Props {
  caller: Caller;
  signOut(): void;
  onKeyEnded(secret: string): void;
  showSecret(secret: string): void;
}

export function Shell({ caller, signOut, onKeyEnded, showSecret }: Props): JSX.Element {
  const { path, query } = useRoute();
  const project = query.project || undefined;
  const connectIn = (named?: string) => connect(caller.secret, named, () => onKeyEnded(caller.secret));
  const home = useMemo(() => connectIn(), [caller]);
  const api = useMemo(() => connectIn(project && encodeURI(project)), [caller, project]);
  const session: Session = { caller, api, home, query, showSecret, may: (scope) => holds(caller, scope) };
  const section = `/${path.replace(/^\/new-(\w+)/, "/$1s").split("/")[1]}`;

  return (
    <SessionContext.Provider value={session}>
      <header class="top">
        <span class="brand">
          <img src="icon.svg" alt="" width="24" height="24" /> <span class="wide">strathon-auth</span>
        </span>
        <nav aria-label="Sections">
          {sectionsOf(session).map(([title, to]) => (
            <a key={to} href={href(to)} aria-current={to === section || to === path ? "page" : undefined}>
              {title}
            </a>
          ))}
        </nav>
        <div class="account">
          <Switcher section={section} path={path} />
          <bdi class="caller muted wide" title={caller.name}>
            {caller.name}
          </bdi>
          <button type="button" onClick={() => signOut()}>
            Sign out
          </button>
        </div>
      </header>
      <main key={`${project ?? ""} ${path}`}>{viewAt(path, session)}</main>
      <footer class="note">strathon-auth {VERSION}</footer>
    </SessionContext.Provider>
  );
}

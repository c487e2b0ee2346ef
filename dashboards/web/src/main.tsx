/**
 * This module is the dashboard's entry point. It lists the views, and shows the login or the view that the address
 * names.
 */
import "./style.css";
import "./styles/time.css";
import "./styles/incidents.css";
import "./styles/review.css";
import { effect } from "@preact/signals";
import { type ComponentChildren, render } from "preact";
import { useEffect, useErrorBoundary } from "preact/hooks";
import { session } from "./core/api";
import { firing, name, refused, start, starting, stream, streams } from "./core/live";
import { isLoading } from "./core/loader";
import { PERIOD_VIEWS, STEP_VIEWS, type View as ViewName } from "./core/parameters";
import { page, param, replace, view } from "./core/route";
import { Compare } from "./fleet/compare";
import { FleetTrend } from "./fleet/fleetTrend";
import { Glyphs } from "./fleet/glyphs";
import { Health } from "./fleet/health";
import { HeatMap } from "./fleet/heatmap";
import { JobPage } from "./fleet/job";
import { Jobs } from "./fleet/jobs";
import { NodeCharts, NodePage } from "./fleet/node";
import { Outliagnostics } from "./fleet/outliagnostics";
import { Overview } from "./fleet/overview";
import { Scagnostics } from "./fleet/scagnostics";
import { Sources } from "./fleet/sources";
import { TimeViews } from "./flights/calendar/page";
import { Credit } from "./flights/credit";
import { followLinks } from "./flights/disruptions/links";
import { Filtered } from "./flights/filters";
import { FlightMap } from "./flights/map/page";
import { Matrices } from "./flights/matrices/page";
import { Now } from "./flights/now/page";
import { Designer } from "./flights/qcats/page";
import { Hardware } from "./hardware/page";
import { Incidents } from "./incidents/list";
import { IncidentPage } from "./incidents/page";
import { Silences } from "./incidents/silences";
import { Audit } from "./review/audit";
import { Rules } from "./review/rules";
import { Banners, streamLink, trouble } from "./ui/banner";
import { Empty, Panel } from "./ui/controls";
import { Framed } from "./ui/framed";
import { watchGestures } from "./ui/gestures";
import { Header, type Tab } from "./ui/header";
import { Login, Refused } from "./ui/login";
import { Meanwhile } from "./ui/present";
import { Starting } from "./ui/starting";
import { TimeBar } from "./ui/timebar";
import { Tooltip } from "./ui/tooltip";

interface View {
  title?: string;
  tier?: Tab["tier"];
  /** A view that has no tab of its own appears under this tab. */
  under?: string;
  only?: () => boolean;
  draw: () => ComponentChildren;
}

const records = () => stream.value?.kind === "records";
const fleet = () => !records();
const flights = () => stream.value?.preset === "flights";
const scheduled = () => Boolean(stream.value?.slurm);

/** The views are in the order of their tabs: those for daily work first, and then those from the research papers. */
const VIEWS: Record<ViewName, View> = {
  overview: { title: "Overview", tier: "first", draw: () => <Framed view={Overview} charts={FleetTrend} /> },
  incidents: { title: "Incidents", tier: "first", draw: () => <Incidents /> },
  incident: { under: "incidents", only: () => !!param("incident"), draw: () => <IncidentPage /> },
  health: { title: "Health", tier: "first", only: fleet, draw: () => <Health /> },
  now: { title: "Now", tier: "first", only: flights, draw: () => <Now /> },
  heatmap: { title: "Heat map", tier: "daily", only: fleet, draw: () => <Framed view={HeatMap} /> },
  compare: { title: "Compare", tier: "daily", draw: () => <Framed view={Compare} charts={Compare} /> },
  node: {
    title: "Node",
    tier: "daily",
    only: () => !!param("node"),
    draw: () => <Framed view={NodePage} charts={NodeCharts} />,
  },
  jobs: { title: "Jobs", tier: "daily", only: scheduled, draw: () => <Jobs /> },
  job: {
    title: "Job",
    tier: "daily",
    only: () => scheduled() && !!param("job"),
    draw: () => <Framed view={JobPage} />,
  },
  hardware: { title: "Hardware", tier: "daily", only: fleet, draw: () => <Hardware /> },
  silences: { title: "Silences", tier: "daily", draw: () => <Silences /> },
  rules: { title: "Rules", tier: "daily", draw: () => <Rules /> },
  map: { title: "Map", tier: "study", only: flights, draw: () => <Filtered view={FlightMap} /> },
  matrices: { title: "Matrices", tier: "study", only: records, draw: () => <Filtered view={Matrices} /> },
  time: { title: "Calendar", tier: "study", only: records, draw: () => <Filtered view={TimeViews} /> },
  qcats: { title: "QCATs", tier: "study", only: records, draw: () => <Filtered view={Designer} /> },
  glyphs: { title: "Glyphs", tier: "study", draw: () => <Framed view={Glyphs} /> },
  outliagnostics: {
    title: "Outliagnostics",
    tier: "study",
    draw: () => <Framed view={Outliagnostics} />,
  },
  scagnostics: {
    title: "Scagnostics",
    tier: "study",
    only: fleet,
    draw: () => <Framed view={Scagnostics} />,
  },
  sources: { title: "Sources", tier: "setup", draw: () => <Sources /> },
  audit: { title: "Audit", tier: "setup", draw: () => <Audit /> },
};

const isOffered = (key: ViewName) => VIEWS[key].only?.() ?? true;

/** Lead to the overview from a view that this stream does not have. */
function leaveMissingView(): void {
  if (stream.value && !isOffered(view.value)) replace({ view: "overview" });
}

function UnknownStream() {
  return (
    <Panel title={`No stream is named “${param("stream")}”`}>
      <ul class="alerts">
        {streams.value.map((one) => (
          <li key={one.name} class={`alert ${trouble(one)?.tone ?? ""}`}>
            <p>
              <a href={streamLink(one.name)}>{one.name}</a> <b>{trouble(one)?.text}</b>
            </p>
          </li>
        ))}
      </ul>
    </Panel>
  );
}

function Guarded({ view }: { view: View }) {
  const [error] = useErrorBoundary((failure) => console.error(failure));
  return error ? <Empty>This view cannot be drawn for this address: {String(error)}</Empty> : view.draw();
}

function App() {
  const loud = firing.value.filter((alert) => alert.severity !== "info").length;
  useEffect(() => {
    document.title = `${loud ? `(${loud}) ` : ""}${name.value ? `${name.value} · ` : ""}Oddwatch`;
  }, [loud, name.value]);
  if (refused.value) return <Refused reason={refused.value} />;
  if (session.value && !session.value.scope) return <Login />;
  if (starting.value && !streams.value.length) return <Starting doing={starting.value} />;
  const tabs = (Object.entries(VIEWS) as [ViewName, View][]).flatMap(([key, { title, tier }]) =>
    title && tier && isOffered(key) ? { key, title, tier } : [],
  );
  const key = isOffered(view.value) ? view.value : "overview";
  const ofStep = STEP_VIEWS.some((one) => one === key);
  const timed = name.value && (ofStep || PERIOD_VIEWS.some((one) => one === key));
  return (
    <div class={param("wall") ? "wall-display" : ""}>
      <Header tabs={tabs} current={VIEWS[key].under ?? key} />
      <Banners />
      <main key={name.value} aria-busy={isLoading.value}>
        {timed && <TimeBar ofStep={ofStep} />}
        {timed && <Meanwhile ofStep={ofStep} />}
        <Credit />
        {name.value ? <Guarded key={page.value} view={VIEWS[key]} /> : streams.value.length > 0 && <UnknownStream />}
      </main>
      <Tooltip />
    </div>
  );
}

effect(leaveMissingView);
followLinks();
watchGestures();
render(<App />, document.getElementById("app") as HTMLElement);
start();

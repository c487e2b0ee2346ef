/** This module has the page that is shown until the daemon is ready. */
import { Panel } from "./controls";

export function Starting({ doing }: { doing: string }) {
  const [, done, total] = /(\d+) of (\d+)/.exec(doing) ?? [];
  return (
    <main>
      <Panel title="Oddwatch is starting" class="starting">
        <p role="status">{doing}</p>
        {total ? (
          <progress key="counted" aria-label="Progress" value={done} max={total} />
        ) : (
          <progress key="uncounted" aria-label="Progress" />
        )}
        <p class="note">
          {doing.startsWith("compiling") && "The first start after an install builds its numerical code. "}
          The dashboard will open here by itself.
        </p>
      </Panel>
    </main>
  );
}

/** This panel shows the notes of the chosen days a page at a time, below a cloud of the words in the notes of all days. */
import type { NoteCounts, Tag } from "../../core/api.generated";
import { count, moment, number } from "../../core/format";
import { type Loaded, together } from "../../core/loader";
import { useRemembered } from "../../core/place";
import { param, set } from "../../core/route";
import { Await } from "../../ui/await";
import { Panel } from "../../ui/controls";
import { type About, useRecords } from "../data";
import { period } from "../days";

export interface Cloud {
  loaded: Loaded<[Tag[], NoteCounts]>;
  /** This function adds rarer tags. It is absent when no more can be added. */
  showMore?: () => void;
}

const PAGE_NOTES = 20;
const [FIRST_TAGS, MOST_TAGS] = [60, 10_000];

/** Fetch the commonest tags and the chosen tag, whose days the calendar outlines. */
export function useCloud(): Cloud {
  const [[limit, setLimit], place] = [useRemembered("tags", FIRST_TAGS), param("airport")];
  const loaded = together(
    useRecords("The tags", "tags", { place, limit, keep: param("tag") }),
    useRecords("The tags", "notes/counts", { place }),
  );
  return { loaded, showMore: limit < MOST_TAGS ? () => setLimit(Math.min(4 * limit, MOST_TAGS)) : undefined };
}

function Tags({ tags, counts, showMore }: { tags: Tag[]; counts: NoteCounts; showMore?: () => void }) {
  const chosen = param("tag");
  const source = counts.tagged < counts.notes ? `the latest ${number(counts.tagged)} of` : "all";
  return (
    <>
      <p class="cloud">
        {tags
          .toSorted((a, b) => a.word.localeCompare(b.word))
          .map((tag) => (
            <button
              key={tag.stem}
              type="button"
              aria-pressed={tag.stem === chosen}
              style={{ fontSize: `${12 + 12 * Math.sqrt(tag.count / tags[0].count)}px` }}
              onClick={() => set({ tag: tag.stem === chosen ? null : tag.stem })}
            >
              {tag.word}
            </button>
          ))}
      </p>
      {(tags.length < counts.tags || counts.tagged < counts.notes) && (
        <p class="note quiet">
          {number(tags.length)} of {count(counts.tags, "tags")}, from {source} {count(counts.notes, "notes")}.{" "}
          {showMore && tags.length < counts.tags && (
            <button type="button" onClick={showMore}>
              More tags
            </button>
          )}
        </p>
      )}
    </>
  );
}

function Pages({ about }: { about: About }) {
  const [[first, last], tag] = [period(about), param("tag")];
  const query = { first, last, tag, place: param("airport") };
  const [offset, setOffset] = useRemembered(`notes of ${JSON.stringify(query)}`, 0);
  const loaded = together(
    useRecords("The notes", "notes", { ...query, offset, limit: PAGE_NOTES }),
    useRecords("The notes", "notes/counts", query),
  );
  const which = tag ? "with the chosen tag " : "";
  return (
    <Await of={loaded}>
      {([notes, counts]) => (
        <>
          <p class="tools quiet note">
            {notes.length < counts.notes && `${number(offset + 1)} to ${number(offset + notes.length)} of `}
            {counts.notes ? count(counts.notes, "notes") : "No notes"} {which}on these days.
            {offset > 0 && (
              <button type="button" onClick={() => setOffset(offset - PAGE_NOTES)}>
                Newer
              </button>
            )}
            {offset + notes.length < counts.notes && (
              <button type="button" onClick={() => setOffset(offset + PAGE_NOTES)}>
                Older
              </button>
            )}
            {tag && (
              <button type="button" onClick={() => set({ tag: null })}>
                Clear the tag
              </button>
            )}
          </p>
          {notes.map((note) => (
            <p key={JSON.stringify(note)} class="written">
              <span class="note">
                {moment(note.time)} {note.place}
              </span>{" "}
              {note.text}
            </p>
          ))}
        </>
      )}
    </Await>
  );
}

export function Notes({ about, cloud }: { about: About; cloud: Cloud }) {
  return (
    <Panel title="Notes" note="A tag outlines its days on the calendar, and lists its notes.">
      <Await
        of={cloud.loaded}
        empty="Logs, advisories and posts sent to this stream's notes route appear here."
        isEmpty={([, counts]) => !counts.notes}
      >
        {([tags, counts]) => <Tags tags={tags} counts={counts} showMore={cloud.showMore} />}
      </Await>
      <Pages about={about} />
    </Panel>
  );
}

import type { JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import { useSession } from "../session.js";

/** A search starts when the reader has stopped typing for this long. */
export const TYPING_MS = 250;

/** The text of a search box, which follows the address when that changes, as it does on Back. */
export function useSearchText(): [text: string, setText: (text: string) => void] {
  const inAddress = useSession().query.q ?? "";
  const [text, setText] = useState(inAddress);
  useEffect(() => setText((typed) => (typed.trim() === inAddress ? typed : inAddress)), [inAddress]);
  return [text, setText];
}

/** Calls `search` with the text once the reader has stopped typing. */
export function useAfterTyping(text: string, search: (text: string) => void): void {
  useEffect(() => {
    const timer = setTimeout(() => search(text.trim()), TYPING_MS);
    return () => clearTimeout(timer);
  }, [text]);
}

interface Props {
  placeholder: string;
  text: string;
  onInput(text: string): void;
  problem?: string;
}

export function SearchBox({ placeholder, text, onInput, problem }: Props): JSX.Element {
  return (
    <div class="search">
      <input
        type="search"
        dir="auto"
        aria-label="Search"
        placeholder={placeholder}
        autocomplete="off"
        spellcheck={false}
        value={text}
        onInput={(event) => onInput(event.currentTarget.value)}
      />
      <p class="note wrong" role="alert">
        {problem}
      </p>
    </div>
  );
}

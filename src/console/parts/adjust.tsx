// Top-ups, refunds, late charges and resets, for the limits of a key or a project.
import { type CallOptions, Code } from "@connectrpc/connect";
import type { JSX } from "preact";
import { useId, useState } from "preact/hooks";
import { invalid } from "../../keys/failure.js";
import { perText } from "../../keys/limits.js";
import { hasCode } from "../api.js";
import { FormDialog } from "./dialog.js";
import { Field } from "./form.js";
import { useIdempotencyKey } from "./idempotency.js";
import { fullestOf, type LimitUse } from "./meters.js";
import { count } from "./values.js";

const KINDS = {
  "Top up": {
    title: "Top up a limit",
    hint: "This is added to the limit's amount, for later windows too. A negative number takes away from it.",
  },
  Refund: { title: "Refund what was used", hint: "This is taken off what is used in the current window." },
  Charge: { title: "Add a late charge", hint: "This is added to what is used, and may take that past the limit." },
  Reset: { title: "Reset a limit", hint: "Whatever has been spent since this page read that number still counts." },
};

type Kind = keyof typeof KINDS;

interface Props {
  uses: LimitUse[];
  adjust(request: { per: string; addAmount?: bigint; addUsed?: bigint }, options: CallOptions): Promise<unknown>;
  onChange(): void;
}

/** Checked here, because protobuf cannot carry an invalid number to the service. */
function parseWholeNumber(text: string, field: string, mayBeNegative: boolean): bigint {
  const number = /^-?\d+$/.test(text.trim()) ? Number(text) : Number.NaN;
  if (Number.isSafeInteger(number) && (mayBeNegative || number >= 0)) return BigInt(number);
  const most = Number.MAX_SAFE_INTEGER;
  throw invalid(field, `must be a whole number from ${mayBeNegative ? -most : 0} to ${most}`);
}

function AdjustDialog({ kind, uses, adjust, onChange, onClose }: Props & { kind: Kind; onClose(): void }): JSX.Element {
  const id = useId();
  const idempotentCall = useIdempotencyKey();
  // A limit per second fluctuates, so it is unlikely to be the one that the user wants to adjust.
  const defaultLimit = fullestOf(uses.filter((use) => use.per !== "second"));
  const [per, setPer] = useState(defaultLimit?.per ?? "second");
  const [text, setText] = useState("");
  // A retry must repeat the first request, even if the page has read the limits again since then.
  const [usesWhenSent, setUsesWhenSent] = useState<LimitUse[]>();
  const shown = usesWhenSent ?? uses;
  const used = shown.find((use) => use.per === per)?.used ?? 0n;
  const field = kind === "Top up" ? "add_amount" : "add_used";

  function changeAskedFor(): { addAmount: bigint } | { addUsed: bigint } {
    if (kind === "Reset") return { addUsed: -used };
    const amount = parseWholeNumber(text, field, kind === "Top up");
    return kind === "Top up" ? { addAmount: amount } : { addUsed: kind === "Refund" ? -amount : amount };
  }

  async function send(): Promise<void> {
    const request = { per, ...changeAskedFor() };
    setUsesWhenSent(shown);
    try {
      await adjust(request, idempotentCall);
    } catch (error) {
      if (hasCode(error, Code.AlreadyExists)) {
        throw new Error("Your earlier try went through, so this one changed nothing. Cancel to see the result.");
      }
      if (hasCode(error, Code.InvalidArgument)) {
        setUsesWhenSent(undefined);
        if (kind === "Reset")
          throw new Error("Less is used now than this page had read. Check the number and try again.");
      }
      throw error;
    } finally {
      onChange();
    }
  }

  const { title, hint } = KINDS[kind];
  return (
    <FormDialog verb={kind} title={title} act={send} onClose={onClose}>
      <div class="field">
        <label for={id}>Limit</label>
        <select id={id} value={per} onChange={(event) => setPer(event.currentTarget.value)}>
          {shown.map((use) => (
            <option key={use.per} value={use.per}>
              {count(use.used)} of {count(use.amount)} {perText(use.per)}
            </option>
          ))}
        </select>
      </div>
      {kind === "Reset" ? (
        <p>
          This refunds <strong>{count(used)}</strong>. {hint}
        </p>
      ) : (
        <Field name={field} label="Amount" hint={hint} value={text} onInput={setText} />
      )}
    </FormDialog>
  );
}

export function Adjustments(props: Props): JSX.Element | null {
  const [kind, setKind] = useState<Kind>();
  if (props.uses.length === 0) return null;
  return (
    <div class="adjustments">
      {(Object.keys(KINDS) as Kind[]).map((each) => (
        <button key={each} type="button" onClick={() => setKind(each)}>
          {each}
        </button>
      ))}
      {kind && <AdjustDialog {...props} kind={kind} onClose={() => setKind(undefined)} />}
    </div>
  );
}

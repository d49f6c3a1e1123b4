// The flags that keep an update from overwriting someone else's.

import type { DescMessage, Message } from "@bufbuild/protobuf";
import { Option } from "commander";
import { invalid } from "../../keys/failure.js";
import { IF_MATCH_HEADER } from "../../keys/headers.js";
import { oldReplicaError } from "../old-replica.js";
import { type OutputOptions, printOne } from "../output/print.js";
import { print } from "../output/terminal.js";

export interface GetOptions extends OutputOptions {
  etag?: boolean;
}

export function etagOption(): Option {
  return new Option("--etag", "print only the ETag (the version of the settings), for `update --if-match`").conflicts(
    "json",
  );
}

export function ifMatchOption(): Option {
  return new Option(
    "--if-match <etag>",
    "update only if the settings still have this ETag, from `get --etag`",
  ).argParser((text) => {
    if (!/^[ -~]+$/.test(text.trim())) throw invalid("--if-match", "must be what `get --etag` printed");
    return text.trim();
  });
}

export function ifMatchHeaders(etag: string | undefined): Record<string, string> {
  return etag === undefined ? {} : { [IF_MATCH_HEADER]: etag };
}

export function printOneOrEtag(
  schema: DescMessage,
  response: Message & { etag: string },
  options: GetOptions,
): Promise<void> {
  if (!options.etag) return printOne(schema, response, options);
  if (response.etag === "") throw oldReplicaError("which does not support --etag");
  return print([response.etag]);
}

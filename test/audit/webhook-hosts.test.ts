// The host list as a pure function. Nothing here connects anywhere.
import { expect, test } from "vitest";
import { hostRefusalOf } from "../../src/audit/streams/hosts.js";
import { readConfig } from "../../src/server/config.js";

const hostsOf = (list) => readConfig({ STRATHON_AUTH_WEBHOOK_HOSTS: list }).webhookHosts;

test.each([
  ["", [], ["localhost", "a.test"]],
  [
    "A.test., b.test",
    ["a.test", "A.TEST.:81", "b.test"],
    ["x.a.test", "a.test.x.test", "a.test@x.test", "x.test#a.test"],
  ],
  ["a.test:443", ["a.test", "a.test:443"], ["a.test:80", "a.test:4430"]],
  ["a.test:80", ["a.test:80"], ["a.test"]],
  ["*.a.test", ["x.a.test", "y.x.a.test.:81"], ["a.test", "evila.test", "x.a.test.x.test"]],
  ["*.a.test:81", ["x.a.test:81"], ["x.a.test"]],
  ["[0:0::1]:81 127.0.0.1", ["[::1]:81", "127.1"], ["[::1]", "127.0.0.2", "localhost"]],
  ["bücher.test", ["xn--bcher-kva.test", "BÜCHER.test"], ["bucher.test"]],
])("the list %j", (list, allowed, others) => {
  const isAllowed = (host) => hostRefusalOf(hostsOf(list), new URL(`https://${host}/`)) === undefined;
  expect([...allowed, ...others].filter(isAllowed)).toEqual(allowed);
});

test("http has port 80", () => {
  expect(hostRefusalOf(hostsOf("a.test:443"), new URL("http://a.test"))).toMatch(/^a.test:80 is not in/);
});

test.each(
  "* *. a*.test *.*.test .a.test http://a.test a.test/x me@a.test a.test: a.test:0 a.test:65536 ::1 *.0.0.1 *.[::1]".split(
    " ",
  ),
)("the entry %s is refused", (entry) =>
  expect(() => hostsOf(`b.test,${entry}`)).toThrow(`STRATHON_AUTH_WEBHOOK_HOSTS: "${entry}" is not`),
);

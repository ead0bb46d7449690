/** What the docs name must exist, and what they tell people to type must parse. */
import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { Ajv } from "ajv";
import { parse } from "yaml";
import { buildProgram } from "../../cli/commands.ts";
import { LAB_COMMANDS } from "../../cli/lab/commands.ts";
import { parseConfig } from "../../cni/plugin/config.ts";
import { parseStaticLink } from "../../link/host/static-link.ts";
import { PublicKey } from "../../link/trust/keys.ts";
import {
  type Block,
  overlay,
  type Page,
  parsePage,
  ROOT,
  read,
  readManual,
  settingsOf,
} from "../support/manual.ts";

const PAGES = readManual();
const SCRIPTS = JSON.parse(read("package.json")).scripts;
const VALUES_SCHEMA = JSON.parse(read("charts/aerolink/values.schema.json"));
const FOLDERS = readdirSync(ROOT).filter((name) => !["node_modules", "dist", ".git"].includes(name));

/** Each check lists a page's faults. Beside it is a page that is wrong, and what it must find there. */
const CHECKS = {
  "links and anchors lead somewhere": {
    check: brokenLinks,
    wrong: "# Here\n[a](gone.md) [b](install.md#gone) [c](#gone) [d](#here) [e](install.md#ports)",
    finds: [/gone\.md/, /install\.md#gone/, /^#gone/],
  },
  "paths of the repository exist": {
    check: missingPaths,
    wrong: "`link/gone.ts`, `link/wire/`, `test/lab/FILE`\n```sh\nkubectl apply -f examples/gone.yaml\n```",
    finds: [/link\/gone\.ts/, /examples\/gone\.yaml/],
  },
  "npm scripts exist": {
    check: missingScripts,
    wrong: "`npm run -s gone`, `npm run demo`",
    finds: [/gone/],
  },
  "aeroctl's command lines parse": {
    check: refusedCommands,
    wrong: [
      "`aeroctl host enrol`, `aeroctl host enrol --gone`, `kubectl aero gone`",
      "```sh",
      'aeroctl peer accept "$(aeroctl peer invite --ttl soon)" >log  # a comment',
      "A=1 npm run -s aeroctl -- host enrol \\\n  laptop",
      "npm run chaos -- gone",
      "```",
    ].join("\n"),
    finds: [
      /unknown option '--gone'/,
      /unknown command 'gone'/,
      /'soon'/,
      /--public-key/,
      /'gone' is invalid/,
    ],
  },
  "chart values exist": {
    check: unknownValues,
    wrong:
      "`--set image.gone=1`\n```sh\nhelm install a b --set=logLevel=info,gone=1 --set agent.nodeSelector.a=b\n```",
    finds: [/image\.gone/, /^gone/],
  },
  "settings and files are taken by what reads them": {
    check: refusedBlocks,
    wrong: [
      "```yaml values\ncni: {primary: maybe}\n```",
      "```yaml static-link\nlink: a\nhosts: [{publicKey: b}]\n```",
      '```json\n{"type": "aerolink", "cniVersion": "1.0.0"}\n```',
      "```yaml\nspec: {}\n```",
    ].join("\n"),
    finds: [/primary must be boolean/, /key/i, /name/, /fence/],
  },
};

for (const [claim, { check, wrong, finds }] of Object.entries(CHECKS)) {
  test(claim, () => {
    const found = check(parsePage("docs/wrong.md", wrong));
    assert.equal(found.length, finds.length, found.join("\n"));
    for (const [index, pattern] of finds.entries()) assert.match(found[index], pattern);

    const faults = PAGES.flatMap((page) => check(page).map((fault) => `${page.path}: ${fault}`));
    assert.deepEqual(faults, []);
  });
}

test("the README's table has every page", () => {
  const rows = read("README.md").match(/^\|.*/gm) ?? [];
  const { links } = parsePage("README.md", rows.join("\n"));
  const unlisted = PAGES.map(({ path }) => path).filter((path) => !links.includes(path));
  assert.deepEqual(unlisted, ["README.md"]);
});

function brokenLinks(page: Page): string[] {
  return page.links.filter((link) => {
    if (URL.canParse(link)) return false;
    const [file, anchor] = link.split("#");
    const path = join(dirname(page.path), file);
    if (file && !existsSync(join(ROOT, path))) return true;
    const target = file ? PAGES.find((other) => other.path === path) : page;
    return anchor !== undefined && !target?.anchors.includes(anchor);
  });
}

function missingPaths({ spans, commands }: Page): string[] {
  const named = new Set([...spans, ...commands.flatMap(({ words }) => words)]);
  return [...named]
    .filter((word) => /^[\w.-]+\/[\w./-]*$/.test(word) && FOLDERS.includes(word.split("/")[0]))
    .filter((path) => !/\b[A-Z]{3,}\b/.test(path) && !existsSync(join(ROOT, path)));
}

/** The script that an `npm run` names, and the arguments that it passes on. */
function npmRun([program, verb, ...rest]: readonly string[]): { script?: string; args: string[] } {
  const script = program === "npm" && verb === "run" ? rest.find((it) => !it.startsWith("-")) : undefined;
  return { script, args: rest.includes("--") ? rest.slice(rest.indexOf("--") + 1) : [] };
}

function missingScripts({ commands }: Page): string[] {
  return commands.flatMap(({ words }) => npmRun(words).script ?? []).filter((name) => !(name in SCRIPTS));
}

function aeroctlArguments(words: readonly string[]): string[] | undefined {
  const { script = "", args } = npmRun(words);
  const [program, ...rest] = script in SCRIPTS ? [...SCRIPTS[script].split(" "), ...args] : words;
  if (/(^|\/)aeroctl$/.test(program)) return rest;
  return program === "kubectl" && rest[0] === "aero" ? rest.slice(1) : undefined;
}

function refusedCommands({ commands }: Page): string[] {
  return commands.flatMap(({ words, inProse }) => {
    const args = aeroctlArguments(words)?.filter((word) => word !== "…");
    if (!args) return [];
    try {
      disarm(buildProgram("aeroctl", LAB_COMMANDS), inProse).parse(args, { from: "user" });
      return [];
    } catch (error) {
      const isMention = inProse && /\.(help|optionMissingArgument|invalidArgument)$/.test(error.code);
      return error.exitCode === 0 || isMention ? [] : [`${words.join(" ")}: ${error.message}`];
    }
  });
}

/** Makes a command parse and do nothing. */
function disarm(command, mayLackArguments: boolean) {
  command.exitOverride().configureOutput({ writeOut() {}, writeErr() {} });
  if (command.commands.length === 0) command.action(() => {});
  if (mayLackArguments) {
    for (const option of command.options) option.makeOptionMandatory(false);
    for (const argument of command.registeredArguments) argument.argOptional();
  }
  for (const child of command.commands) disarm(child, mayLackArguments);
  return command;
}

function unknownValues({ commands }: Page): string[] {
  const child = (schema, name: string) => {
    if (/^\d+$/.test(name)) return schema?.items;
    const isOpen = schema?.type === "object" && schema.additionalProperties !== false;
    return schema?.properties?.[name] ?? (isOpen ? { type: "object" } : undefined);
  };
  return commands
    .flatMap(({ words }) => settingsOf(words))
    .map((setting) => setting.split("=")[0])
    .filter((key) => !/^[A-Z]+$/.test(key) && !key.match(/[^.[\]]+/g).reduce(child, VALUES_SCHEMA));
}

function refusedBlocks({ blocks }: Page): string[] {
  return blocks.flatMap((block) => {
    try {
      readBlock(block);
      return [];
    } catch (error) {
      return [`${error.message}, in:\n${block.text}`];
    }
  });
}

/** Manifests and their fragments are left to a real API server, in test/integration/manual.test.ts. */
function readBlock({ language, partOf, text }: Block): void {
  if (language === "json" && JSON.parse(text).type === "aerolink") parseConfig(JSON.parse(text));
  if (language !== "yaml") return;
  if (partOf === "values") {
    const ajv = new Ajv({ strict: false, validateFormats: false });
    const values = overlay(parse(read("charts/aerolink/values.yaml")), parse(text));
    assert.ok(ajv.validate(VALUES_SCHEMA, values), ajv.errorsText());
  } else if (partOf === "static-link") {
    parseStaticLink(text, PublicKey.parse(parse(text).hosts[0].publicKey));
  } else {
    assert.ok(partOf || /^apiVersion:/m.test(text), "the fence must say what this fragment is part of");
  }
}

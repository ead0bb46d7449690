/**
 * The README and docs/, read into what a test can check.
 *
 * A `yaml` block holds whole manifests, unless a second word on its fence says what it is part of:
 * a kind, for a fragment from that object's root; `values`, for the chart's; or `static-link`.
 */
import { globSync, readFileSync } from "node:fs";
import { join } from "node:path";
import Slugger from "github-slugger";
import { marked } from "marked";
import { parse as splitShell } from "shell-quote";

export const ROOT = join(import.meta.dirname, "../..");

export interface Block {
  readonly language: string;
  readonly partOf?: string;
  readonly text: string;
}

export interface CommandLine {
  readonly words: readonly string[];
  /** In a sentence, where a command may lack its arguments. */
  readonly inProse: boolean;
}

export interface Page {
  readonly path: string;
  readonly anchors: string[];
  readonly links: string[];
  readonly spans: string[];
  readonly blocks: Block[];
  readonly commands: CommandLine[];
}

export function read(path: string): string {
  return readFileSync(join(ROOT, path), "utf8");
}

export function readManual(): Page[] {
  return globSync(["README.md", "CONTRIBUTING.md", "docs/**/*.md"], { cwd: ROOT })
    .sort()
    .map((path) => parsePage(path, read(path)));
}

export function parsePage(path: string, markdown: string): Page {
  const page: Page = { path, anchors: [], links: [], spans: [], blocks: [], commands: [] };
  const slugger = new Slugger();
  const addCommands = (script: string, inProse: boolean) =>
    page.commands.push(...commandsOf(script).map((words) => ({ words, inProse })));
  marked.walkTokens(marked.lexer(markdown), (token) => {
    if (token.type === "heading") page.anchors.push(slugger.slug(token.tokens.map((it) => it.text).join("")));
    if (token.type === "link" || token.type === "image") page.links.push(token.href);
    if (token.type === "codespan") {
      page.spans.push(token.text);
      if (/^(aeroctl|kubectl|helm|npm|--set\S*) /.test(token.text)) addCommands(token.text, true);
    }
    if (token.type === "code") {
      const [language, partOf] = (token.lang ?? "").split(" ");
      page.blocks.push({ language, partOf, text: token.text });
      if (language === "sh") addCommands(token.text, false);
    }
  });
  return page;
}

/** Each simple command, also those within `$(…)`, without its variables and redirections. */
function commandsOf(script: string): string[][] {
  const inner: string[] = [];
  const lines = script
    .replaceAll(/<<'?(\w+)'?\n.*?\n\1$/gms, "")
    .replaceAll("\\\n", " ")
    .replaceAll(/\$\(([^()]*)\)/g, (_, command) => {
      inner.push(command);
      return "OUTPUT";
    })
    .replaceAll(/ \d?[<>]+ ?\S+/g, "")
    .split("\n");
  const commands: string[][] = [];
  for (const line of [...inner, ...lines]) {
    commands.push([]);
    for (const part of splitShell(line, (name) => name)) {
      const word = typeof part === "string" ? part : part.pattern;
      if (word === undefined) commands.push([]);
      else if (commands.at(-1).length > 0 || !/^(\w+=|sudo$)/.test(word)) commands.at(-1).push(word);
    }
  }
  return commands.filter((words) => words.length > 0);
}

/** The `KEY=VALUE`s of a command's `--set` flags, of every sort. */
export function settingsOf(words: readonly string[]): string[] {
  return words.flatMap((word, index) => {
    const [, flag, attached] = /^(--set(?:-\w+)?)(?:=(.*))?$/.exec(word) ?? [];
    const settings = flag ? (attached ?? words[index + 1] ?? "") : "";
    return settings.split(/,(?=[\w.[\]]+=)/).filter(Boolean);
  });
}

/** Lays a fragment over a whole, as Helm does with values. */
export function overlay(whole, fragment) {
  if (whole?.constructor !== Object || fragment?.constructor !== Object) return fragment;
  const laid = Object.entries(fragment).map(([key, value]) => [key, overlay(whole[key], value)]);
  return { ...whole, ...Object.fromEntries(laid) };
}

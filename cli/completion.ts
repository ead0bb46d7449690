/**
 * Shell completion. The shells' scripts and kubectl all ask `aeroctl __complete`, which answers as Cobra's programs do.
 *
 * No library does this job:
 * - @bomb.sh/tab 0.0.23 does not await a handler, so it cannot offer a cluster's nodes or pods. Nor does it tell a
 *   handler the `--context` that was typed, and its bash script needs the bash-completion package.
 * - @pnpm/tabtab 0.5.4 has only the shells' scripts, in a protocol that kubectl does not speak, so the rest of this
 *   file would stay. Without bash-completion, its script cuts words at `:`, as in the name of an EKS context.
 */
import { Argument, type Command, type Option } from "commander";
import { AERO_LINKS, NAMESPACES, NODES, PODS } from "../api/kinds.ts";
import type { Kind } from "../api/object.ts";
import type { ApiClient } from "../kube/client/client.ts";
import { contextNames } from "../kube/kubeconfig/files.ts";
import type { ConnectOptions } from "../kube/kubeconfig/kubeconfig.ts";
import { withCluster } from "./connect.ts";
import { userFolder } from "./options.ts";
import { plain } from "./output.ts";

/** The scripts that users have already saved call it by this name, as kubectl does. */
export const COMPLETE_COMMAND = "__complete";

/** The last line of an answer says whether the shell should offer files too. */
const DIRECTIVE = { files: ":0", noFiles: ":4" } as const;
const PATIENCE_MS = 3_000;

/** By the name of an option or argument. */
const KINDS: Readonly<Record<string, Kind>> = {
  link: AERO_LINKS,
  namespace: NAMESPACES,
  "system-namespace": NAMESPACES,
  node: NODES,
  pod: PODS,
  from: PODS,
  to: PODS,
};
const FILES = ["kubeconfig", "file", "write"];

/** To `--option=val` the answers are bare values, so each script tells its shell what stays in front of them. */
const SCRIPTS = {
  bash: `_aeroctl() {
  # COMP_WORDS is also cut at each = and :, and only the last piece, $2, is replaced.
  local typed=\${COMP_LINE:0:COMP_POINT} words lines
  read -a words <<<"$typed"
  [[ $typed == *' ' ]] && words+=("")
  local IFS=$'\\n' value=\${words[\${#words[@]}-1]#--*=}
  lines=($(aeroctl __complete "\${words[@]:1}" 2>/dev/null))
  [[ \${#lines[@]} == 0 || \${lines[\${#lines[@]}-1]} == ${DIRECTIVE.files} ]] && compopt -o default 2>/dev/null
  lines=("\${lines[@]:0:\${#lines[@]}-1}")
  COMPREPLY=("\${lines[@]#"\${value%"$2"}"}")
}
complete -F _aeroctl aeroctl`,
  zsh: `#compdef aeroctl
_aeroctl() {
  local -a lines=("\${(@f)$(aeroctl __complete "\${(@)words[2,CURRENT]}" 2>/dev/null)}")
  compset -P 1 '--*='
  [[ $lines[-1] == ${DIRECTIVE.files} ]] && _files
  compadd -- "\${(@)lines[1,-2]}"
}
compdef _aeroctl aeroctl`,
  fish: `function __aeroctl_complete
  set -l current (commandline -ct)
  set -l lines (aeroctl __complete (commandline -opc)[2..] "$current" 2>/dev/null)
  set -l option (string match -r -- '^--[^=]+=' "$current")
  test "$lines[-1]" = ${DIRECTIVE.files}; and set -a lines (__fish_complete_path (string replace -r -- '^--[^=]+=' '' "$current"))
  string join \\n -- "$option"(string match -v -r '^:' -- $lines)
end
complete -c aeroctl -f -a '(__aeroctl_complete)'`,
} as const;

export function completionCommands(program: Command): void {
  program
    .command("completion")
    .description("print a script that completes aeroctl in a shell: source <(aeroctl completion bash)")
    .addArgument(new Argument("<shell>", "the shell").choices(Object.keys(SCRIPTS)))
    .action((shell: keyof typeof SCRIPTS) => console.log(SCRIPTS[shell]));
  program
    .command(COMPLETE_COMMAND, { hidden: true })
    .argument("[words...]")
    .helpOption(false)
    .allowUnknownOption()
    .passThroughOptions()
    .action(async (words: string[]) => console.log((await complete(program, words)).map(plain).join("\n")));
}

/** `words` end with the one that is being typed, which may be empty. */
export async function complete(program: Command, words: readonly string[]): Promise<string[]> {
  const typed = words.flatMap((word) => /^(--[^=]+)=(.*)/.exec(word)?.slice(1) ?? word);
  const current = typed.pop() ?? "";
  const given: Record<string, string> = {};
  let [command, position] = [program, 0];
  let pending: Option | undefined;
  for (const word of typed) {
    const option = command.options.find(({ short, long }) => word === short || word === long);
    const child = command.commands.find((it) => it.name() === word);
    if (pending) given[pending.attributeName()] = word;
    else if (child) command = child;
    else if (!word.startsWith("-")) position++;
    pending = !pending && option?.required ? option : undefined;
  }

  const help = command.createHelp();
  const places = command.registeredArguments;
  const slot = pending ?? places[position] ?? places.find(({ variadic }) => variadic);
  const isFlag = !pending && current.startsWith("-");
  const candidates = isFlag
    ? help.visibleOptions(command).flatMap(({ long }) => long ?? [])
    : slot
      ? (slot.argChoices ?? (await namesFor(slot.name(), given).catch(() => [])))
      : help.visibleCommands(command).map((it) => it.name());
  const directive = !isFlag && slot && FILES.includes(slot.name()) ? DIRECTIVE.files : DIRECTIVE.noFiles;
  return [...candidates.filter((it) => it.startsWith(current)), directive];
}

async function namesFor(slot: string, given: ConnectOptions & { namespace?: string }): Promise<string[]> {
  if (slot === "context") return contextNames(given, userFolder());
  const kind = KINDS[slot];
  if (!kind) return [];
  const firstPage = async (api: ApiClient, { namespace }: { namespace: string }): Promise<string[]> => {
    const selection = kind === PODS ? { namespace: given.namespace ?? namespace } : {};
    const { value } = await api.pages(kind, selection, AbortSignal.timeout(PATIENCE_MS)).next();
    return value.items.map(({ metadata }: { metadata: { name: string } }) => metadata.name);
  };
  return withCluster({ ...given, mayPrompt: false }, firstPage);
}

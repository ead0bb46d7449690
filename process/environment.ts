/** Reads an environment variable that the program cannot run without. */
export function required(env: NodeJS.ProcessEnv, name: string): string {
  const value = env[name];
  if (!value) throw new Error(`${name} is not set; the chart sets it`);
  return value;
}

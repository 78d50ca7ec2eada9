// esbuild turns `using` into calls of two helpers, which cost a fifth as much as a whole request.

/** What one block has to dispose of. */
type Scope = unknown[] & { only?: Disposable };
type Use = (scope: Scope, value: unknown, isAsync?: boolean) => unknown;
type Leave = (scope: Scope, error: unknown, hasError: boolean) => unknown;

/** Its text goes into the module, so it uses nothing from outside itself. */
function withShortcuts(use: Use, leave: Leave): [Use, Leave] {
  const handOver = (scope: Scope): void => {
    if (scope.only !== undefined) use(scope, scope.only);
    scope.only = undefined;
  };
  const useQuickly: Use = (scope, value, isAsync) => {
    const isFirst = scope.only === undefined && scope.length === 0;
    const dispose = (value as Partial<Disposable> | undefined)?.[Symbol.dispose];
    if (isFirst && !isAsync && typeof value === 'object' && typeof dispose === 'function') {
      return (scope.only = value as Disposable);
    }
    handOver(scope);
    return use(scope, value, isAsync);
  };
  const leaveQuickly: Leave = (scope, error, hasError) => {
    if (scope.only !== undefined && !hasError) {
      scope.only[Symbol.dispose]();
      return undefined;
    }
    handOver(scope);
    return leave(scope, error, hasError);
  };
  return [useQuickly, leaveQuickly];
}

/** Gives a compiled module a shortcut for the usual block: one `using`, and no error. */
export function quickenUsing(code: string): string {
  if (!/^var __using = /m.test(code) || !/^var __callDispose = /m.test(code)) return code;
  const helpers = '__using, __callDispose';
  return `${code};[${helpers}] = (${withShortcuts.toString()})(${helpers});\n`;
}

/** The `code` of what `action` throws, or undefined if it does not. */
export function codeThrownBy(action) {
  try {
    action();
    return undefined;
  } catch (error) {
    return error.code ?? error.name;
  }
}

// Starts `safenom lsp`, which does all the work but highlighting.

const vscode = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

/** @type {LanguageClient | undefined} */
let client;

/** @returns {Promise<void>} */
async function start() {
  const settings = vscode.workspace.getConfiguration("safenom");
  const command = settings.get("command", "safenom");
  client = new LanguageClient(
    "safenom",
    "SafeNom",
    { command, args: ["lsp"] },
    { documentSelector: [{ language: "safenom" }], initializationOptions: { paths: settings.get("paths", []) } },
  );
  try {
    await client.start();
  } catch {
    client = undefined;
    void vscode.window.showErrorMessage(`Cannot run "${command} lsp". Install safenom, or set safenom.command.`);
  }
}

/** @returns {Promise<void>} */
async function deactivate() {
  await client?.stop();
}

/**
 * @param {vscode.ExtensionContext} context
 * @returns {Promise<void>}
 */
function activate(context) {
  // The server reads its settings once. Restarts wait for each other, so that there is never a second server.
  let started = start();
  context.subscriptions.push(
    vscode.workspace.onDidChangeConfiguration((change) => {
      if (change.affectsConfiguration("safenom")) {
        started = started.then(deactivate).then(start, start);
      }
    }),
  );
  return started;
}

module.exports = { activate, deactivate };

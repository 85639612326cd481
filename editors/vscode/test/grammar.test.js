// The grammar, through the tokenizer that VS Code uses.

const assert = require("node:assert/strict");
const fs = require("node:fs");
const path = require("node:path");
const test = require("node:test");
const oniguruma = require("vscode-oniguruma");
const textmate = require("vscode-textmate");

const grammar = new textmate.Registry({
  onigLib: oniguruma.loadWASM(fs.readFileSync(require.resolve("vscode-oniguruma/release/onig.wasm"))).then(() => oniguruma),
  loadGrammar: async () => require("../safenom.tmLanguage.json"),
}).loadGrammar("source.safenom");

/** Each token with its innermost scope, and how many rules are open at the end. */
async function tokenize(text) {
  const tokens = [];
  let stack = textmate.INITIAL;
  for (const line of text.split("\n")) {
    const result = (await grammar).tokenizeLine(line, stack);
    for (const { startIndex, endIndex, scopes } of result.tokens) {
      tokens.push({ text: line.slice(startIndex, endIndex).trim(), scope: scopes.at(-1).replace(".safenom", "") });
    }
    stack = result.ruleStack;
  }
  return { tokens, depth: stack.depth };
}

test("each word gets the scope of its role", async () => {
  for (const [text, word, scope] of [
    ['api Rows = GET "/rows"', "Rows", "entity.name.type"],
    ['api Rows = GET "/rows"', "GET", "keyword.other"],
    ['call body = json "a"', "body", "variable.other.property"],
    ['call body = json "a"', "json", "support.function"],
    ['call Rows = GET "/rows"', "Rows", "entity.name.type"],
    ["policy log log {", "log", "entity.name.function"],
    ["let u, path {", "path", "variable.other"],
    ["ret Rows(all owners = u)", "all", "keyword.operator.word"],
    ["ret Rows(all in s)", "all", "variable.other.property"],
    ["call A(\n  n <= -1.5,\n)", "-1.5", "constant.numeric"],
    ['call A(f = "#)") # why', "# why", "comment.line.number-sign"],
    ['call A(f = "open\nret B', "B", "entity.name.type"],
    ['match "\\d"', "\\d", "invalid.illegal.escape"],
  ]) {
    const { tokens } = await tokenize(text);
    assert.equal(tokens.find((token) => token.text === word)?.scope, scope, text);
  }
});

test("in the examples, only names of APIs after an option are left plain", async () => {
  const examples = path.join(__dirname, "../../../examples");
  const files = fs.readdirSync(examples).flatMap((folder) => {
    return fs.readdirSync(path.join(examples, folder)).map((name) => path.join(examples, folder, name));
  });
  const policies = files.filter((file) => file.endsWith(".snom"));
  assert.ok(policies.length > 20);
  for (const file of policies) {
    const text = fs.readFileSync(file, "utf8").replaceAll(/ with \w+/g, "");
    const { tokens, depth } = await tokenize(text);
    assert.equal(depth, 1, file);
    assert.deepEqual(tokens.filter((token) => token.scope === "source" && /\b[a-z]/.test(token.text)), [], file);
  }
});

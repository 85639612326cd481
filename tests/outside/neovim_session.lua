-- What a user does in Neovim, with its own client. test_editors.py has opened the hotel's policies.

local function wait_for(what, condition)
  assert(vim.wait(30000, condition, 10), "timed out waiting for " .. what)
end

local function go_to(pattern)
  vim.fn.cursor(1, 1)
  assert(vim.fn.search(pattern) > 0, pattern .. " is not there")
end

local function has(text)
  return table.concat(vim.api.nvim_buf_get_lines(0, 0, -1, true), "\n"):find(text, 1, true) ~= nil
end

local function highlighting()
  go_to([[call \zsHotelReserve]])
  wait_for("highlighting", function()
    local token = (vim.lsp.semantic_tokens.get_at_pos() or {})[1]
    return token and token.type == "type"
  end)
end

local function quick_fix()
  go_to("call HotelGeo")
  vim.cmd([[s/ret HotelGeo/ret HotelGoe/]])
  wait_for("an error", function() return #vim.diagnostic.get(0) == 1 end)
  vim.lsp.buf.code_action({ apply = true })
  wait_for("the fix", function() return not has("HotelGoe") and #vim.diagnostic.get(0) == 0 end)
end

local function completion()
  go_to([[call HotelBook(\zscustomer]])
  local replies = vim.lsp.buf_request_sync(0, "textDocument/completion", vim.lsp.util.make_position_params(0, "utf-16"), 30000)
  assert(select(2, next(replies)).result[1].label == "customer")
end

local function hover()
  go_to([[call \zsHotelBook]])
  vim.lsp.buf.hover()
  wait_for("a hover", function() return vim.b.lsp_floating_preview ~= nil end)
  local lines = vim.api.nvim_buf_get_lines(vim.api.nvim_win_get_buf(vim.b.lsp_floating_preview), 0, -1, true)
  assert(table.concat(lines):find("MakeReservation", 1, true))
end

local function formatting()
  go_to("new night")
  vim.cmd([[s/  new night {/new   night{/]])
  vim.lsp.buf.format({ timeout_ms = 30000 })
  assert(has("\n  new night {\n"))
end

local function running_a_test()
  local said
  vim.notify = function(message) said = message end
  vim.lsp.handlers["window/showMessage"] = function(_, params) said = params.message end
  go_to("a user books a room")
  vim.lsp.buf.code_action({ apply = true, filter = function(action) return action.title == "Run test" end })
  wait_for("the test's result", function() return said ~= nil end)
  assert(said == 'ok "a user books a room"', said)
end

local function renaming()
  go_to([[call \zsHotelReserve]])
  vim.lsp.buf.rename("Reserve")
  wait_for("the new name", function() return not has("HotelReserve") end)
  vim.cmd("silent wall")
end

local function definitions()
  go_to([[call HotelBook(\zscustomer]])
  vim.lsp.buf.definition()
  wait_for("the field", function() return vim.fn.expand("%:t") == "apis.snom" and #vim.lsp.get_clients({ bufnr = 0 }) == 1 end)
  assert(vim.fn.search("customerName", "", vim.fn.line(".")) > 0)
  vim.lsp.buf.definition()
  wait_for("the schema", function() return vim.fn.expand("%:t") == "reservation.proto" end)
  assert(vim.fn.expand("<cword>") == "customerName")
end

vim.schedule(function()
  local worked, failure = pcall(function()
    for _, step in ipairs({ highlighting, quick_fix, completion, hover, formatting, running_a_test, renaming, definitions }) do
      step()
    end
  end)
  io.stderr:write(worked and "every step worked" or failure)
  vim.cmd(worked and "qall!" or "cquit")
end)

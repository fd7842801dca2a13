-- A wrk script that checks every status and reports in JSON.
-- Arguments: the status to expect, the tokens' prefix, how many tokens to cycle through (0: send
-- none), after how many replies to stop (0: when the time is up), the method, and a login's body.
local threads = {}
local before, after, fixed, tokens, expected, limit
local sent, replies = 0, 0
wrong = 0

function setup(thread) table.insert(threads, thread) end

function init(args)
    expected, tokens, limit = tonumber(args[1]), tonumber(args[3]), tonumber(args[4])
    wrk.headers["User-Agent"] = "openstacksdk keystoneauth1 python-requests CPython"
    wrk.headers["Accept"] = "application/json"
    wrk.method = args[5]
    if (args[6] or "") ~= "" then
        wrk.headers["Content-Type"] = "application/json"
        wrk.body = args[6]
    end
    if wrk.body or tokens == 0 then
        fixed = wrk.format()
        return
    end
    -- As long as a Fernet token.
    wrk.headers["X-Auth-Token"] = args[2] .. string.rep("A", 173 - #args[2]) .. "@"
    before, after = wrk.format():match("^(.*)@(.*)$")
end

function request()
    sent = sent + 1
    return fixed or string.format("%s%010d%s", before, sent % tokens, after)
end

function response(status)
    replies = replies + 1
    if status ~= expected then wrong = wrong + 1 end
    if replies == limit then
        print(string.format('{"requests":%d,"wrong":%d,"timeouts":0}', replies, wrong))
        os.exit(0)
    end
end

function done(summary)
    local errors = summary.errors
    local failed = errors.connect + errors.read + errors.write + threads[1]:get("wrong")
    print(string.format('{"requests":%d,"wrong":%d,"timeouts":%d}', summary.requests, failed, errors.timeout))
end

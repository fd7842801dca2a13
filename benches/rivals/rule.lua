-- The rule for nginx, without the gateway's handling of odd spellings.
local cjson = require "cjson.safe"
local tokens = ngx.shared.tokens

local function refuse(status, title)
    local body = '{"error":{"code":' .. status .. ',"title":"' .. title
        .. '","message":"You may list only your own trusts."}}'
    ngx.status = status
    ngx.header["Content-Length"] = #body
    ngx.header["x-openstack-request-id"] = "req-" .. ngx.var.request_id
    ngx.print(body)
    return ngx.exit(ngx.HTTP_OK)
end

local function user_of(token)
    local key = ngx.sha1_bin(token)
    local user = tokens:get(key)
    if user then return user end
    local reply = ngx.location.capture("/introspect")
    if reply.status ~= 200 then return nil end
    user = cjson.decode(reply.body).token.user.id
    tokens:set(key, user, 300)
    return user
end

return function()
    local method = ngx.req.get_method()
    if ngx.var.uri:sub(-19) ~= "/v3/OS-TRUST/trusts" or (method ~= "GET" and method ~= "HEAD") then
        return
    end
    local token = ngx.var.http_x_auth_token
    local user = token and user_of(token)
    if not user then return refuse(401, "Unauthorized") end

    local query = ngx.req.get_uri_args()
    local trustor, trustee = query.trustor_user_id, query.trustee_user_id
    if not (trustor or trustee) or (trustor or user) ~= user or (trustee or user) ~= user then
        return refuse(403, "Forbidden")
    end
end

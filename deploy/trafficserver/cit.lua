-- Lets the agent of cdni-triggers purge, invalidate, read and preposition objects. Load it in plugin.config:
--   tslua.so cit.lua /var/lib/cit-trafficserver
--
-- It stamps each answer of an origin with the time at which its fetch began, and writes a line about it to the journal in
-- that folder. On each hit it looks in the agent's file of rules, and has an object that is older than a rule for it
-- fetched anew or revalidated. It never waits for the agent.

local ffi = require 'ffi'

local VERSION = 1
local LARGEST_JOURNAL = 256 * 1024 * 1024
local LONGEST_PREFIX = 200
local MOST_REMEMBERED = 1024
local SMALL_HEAP_KB = 4096
local RECHECK_MS = 200
-- A key that is being fetched looks absent, but only such a lookup is tried again. The agent's requests begin with two.
local MOST_TRIES = 3
local CONTROL_URL = 'http://cit.invalid/'
-- A header with this first character is stored with the object, and is never sent on. On each hit Traffic Server hashes its
-- name many times, and compares it with all names of the same length, so it is short and as long as no usual one.
local STAMP = '@c'
local TAG_HEADERS = { 'cache-groups', 'surrogate-key', 'cache-tag', 'edge-cache-tag', 'xkey', 'x-hashtwo' }

local folder, started, unlisted_at, longest_key, serves_stale

-- Each hit uses these, and a global takes longer to find.
local request_headers, cached_headers = ts.client_request.header, ts.cached_response.header
local pristine_url, lookup_status, seconds = ts.client_request.get_pristine_url, ts.http.get_cache_lookup_status, ts.now
local FRESH_HIT, STALE_HIT = TS_LUA_CACHE_LOOKUP_HIT_FRESH, TS_LUA_CACHE_LOOKUP_HIT_STALE

local function now() return seconds() * 1000 end

local function has_text(file_name, text)
  local file = io.open(ts.get_config_dir() .. '/' .. file_name)
  local content = file and file:read('*a') or ''
  if file then file:close() end
  return content:gsub('#[^\n]*', ''):find(text) ~= nil
end

function __init__(args)
  folder, started = args[1], os.time() * 1000 + 1000
  unlisted_at = ts.stat_find('plugin.cit.unlisted_at')
    or ts.stat_create('plugin.cit.unlisted_at', TS_LUA_RECORDDATATYPE_INT, TS_LUA_STAT_PERSISTENT, TS_LUA_STAT_SYNC_SUM)
  -- Traffic Server gives a script no more of a key than this.
  longest_key = ts.get_traffic_server_version():match('^9%.') and 2047 or 32767
  -- These plugins would serve a stale hit before the origin has answered.
  for _, plugin in ipairs { 'stale_response%.so', 'stale_while_revalidate%.so' } do
    serves_stale = serves_stale or has_text('plugin.config', plugin) or has_text('remap.config', plugin)
  end
end

-- Each hook leaves a coroutine behind, and collecting those less often spares hits 1 to 2% of their time. Other scripts share
-- the heap, so one that is not small is collected as usual.
local function pace_collector()
  local is_small = collectgarbage('count') < SMALL_HEAP_KB
  collectgarbage('setpause', is_small and 800 or 200)
  collectgarbage('setstepmul', is_small and 2000 or 200)
end

-- The file of rules. It is a hash table, which all threads map into memory. agent/caches/trafficserver/rules-file.ts
-- describes its fields.

if not pcall(ffi.typeof, 'cit_rules') then
  ffi.cdef [[
    typedef struct { uint32_t a, b, host_a, host_b; double miss, stale; } cit_rule;
    typedef struct {
      uint32_t format, slot_count, is_replaced, is_adopted;
      double id, newest, newest_search, known_since, forgotten_before;
      double doubts[16];
      char token_hash[64];
      double changes;
      cit_rule slots[1];
    } cit_rules;
    int cit_fileno(void *) asm("fileno");
    void *cit_mmap(void *, size_t, int, int, int, int64_t) asm("mmap");
    int cit_munmap(void *, size_t) asm("munmap");
  ]]
end
local HEADER_BYTES, RULE_BYTES, PROT_READ, MAP_SHARED = 256, 32, 1, 1

local rules, slots, doubts, mapped_bytes
local checked_at = 0

local function map_rules(file)
  local head = file:read(HEADER_BYTES) or ''
  local found = #head == HEADER_BYTES and ffi.cast('const cit_rules *', head)
  if not found or found.format ~= VERSION or (rules and rules.id == found.id) then return end
  local bytes = HEADER_BYTES + found.slot_count * RULE_BYTES
  if file:seek('end') < bytes then return end
  local memory = ffi.C.cit_mmap(nil, bytes, PROT_READ, MAP_SHARED, ffi.C.cit_fileno(file), 0)
  if ffi.cast('intptr_t', memory) == -1 then return end
  if rules then ffi.C.cit_munmap(rules, mapped_bytes) end
  rules, mapped_bytes = ffi.cast('cit_rules *', memory), bytes
  slots, doubts = ffi.cast('cit_rule *', rules.slots), ffi.cast('double *', rules.doubts)
end

-- The agent marks a file that it replaces. One that someone else has deleted is noticed a moment later.
local function are_rules_current()
  local age = seconds() * 1000 - checked_at
  return age >= 0 and age < RECHECK_MS and rules and rules.is_replaced == 0
end

local function refresh_rules()
  if are_rules_current() then return end
  checked_at = now()
  pace_collector()
  local file = io.open(folder .. '/rules', 'rb')
  if not file then return end
  map_rules(file)
  file:close()
end

local function hash_on(a, b, byte) return (a * 1000003 + byte) % 4294967291, (b * 999331 + byte) % 4294967279 end

local function hash(text)
  local a, b = 1, 1
  for at = 1, #text do a, b = hash_on(a, b, text:byte(at)) end
  return a, b
end

local function rule_at(a, b)
  local count = rules.slot_count
  local first = a * 1000003 % 4294967291
  for step = 0, count - 1 do
    local rule = slots[(first + step) % count]
    if rule.a == a and rule.b == b then return rule end
    if rule.a == 0 and rule.b == 0 then return nil end
  end
end

-- Names and stamps.

local function unescaped(hex)
  local char = string.char(tonumber(hex, 16))
  return char:find("[%%:/?#%[%]@!$&'()*+,;=]") and '%' .. hex:upper() or char
end

local function without_dots(path)
  local kept = {}
  for segment in path:gmatch('/([^/]*)') do
    if segment == '..' then table.remove(kept) elseif segment ~= '.' then kept[#kept + 1] = segment end
  end
  if path:find('/%.%.?$') then kept[#kept + 1] = '' end
  return '/' .. table.concat(kept, '/')
end

-- Gives the host, the path and the query of a name, in one spelling for all that mean the same.
local function folded(name)
  local host, path, query = name:match('^([^/]*)([^?#]*)([^#]*)')
  if host:find('[%u:]') or host:byte(-1) == 46 then host = host:lower():gsub(':%d*$', ''):gsub('%.$', '') end
  if name:find('%', 1, true) then path, query = path:gsub('%%(%x%x)', unescaped), query:gsub('%%(%x%x)', unescaped) end
  if path:find('/.', 1, true) then path = without_dots(path) end
  if path:byte(2) == 47 then path = path:gsub('^/+', '/') end
  return host, path, query == '?' and '' or query
end

-- A name is the URL that a client has asked for, without its scheme.
local function name_of(url) return url:sub((url:find('://', 1, true) or -2) + 3) end

-- Gives when the cached object's fetch began, when its line was written, and its name. Without a line, that time is 0.
local function read_stamp(stamp)
  local began, listed, name = (stamp or ''):match('^(%S+) (%S+) (.*)')
  return tonumber(began) or 0, tonumber(listed) or 0, name or ''
end

local function is_hit(status) return status == FRESH_HIT or status == STALE_HIT end

-- The journal. agent/caches/trafficserver/fill.ts reads its lines.

local function escaped(text)
  return (tostring(text or ''):gsub('[%c%%&]', function(char) return ('%%%02X'):format(char:byte()) end))
end

-- Each line goes out in one write. It begins with a line break too, in case a full disk has cut the one before.
local function append(line)
  local file = io.open(folder .. '/journal', 'ab')
  if not file then return false end
  file:setvbuf('full', #line + 4096)
  local is_written = (file:seek('end') or 0) < LARGEST_JOURNAL and file:write('\n' .. line .. '\t.\n')
  return file:close() and is_written
end

-- Gives the lines of some headers as one field. Each header comes from the first of the messages that has it.
local function field_of(names, ...)
  local lines = {}
  for _, name in ipairs(names) do
    for _, message in ipairs { ... } do
      if message.header[name] then
        local values = message.header_table[name]
        for _, value in ipairs(type(values) == 'table' and values or { values }) do
          lines[#lines + 1] = escaped(name .. ':' .. value)
        end
        break
      end
    end
  end
  return table.concat(lines, '&')
end

-- Gives the names of the request's headers by which Traffic Server would pick this variant again.
local function selecting_names(vary)
  local names, seen = {}, {}
  local all = vary and vary .. ',accept,accept-charset,accept-language,accept-encoding' or 'accept-encoding'
  for name in all:lower():gmatch('[^%s,]+') do
    if not seen[name] then names[#names + 1], seen[name] = name, true end
  end
  return names
end

-- Describes an object whose headers are those of `newer`, and otherwise those of `older`.
local function described(began, listed, name, is_likely, newer, older)
  local function header(wanted) return newer.header[wanted] or older.header[wanted] end
  return table.concat({
    ('%.3f\t%.3f'):format(began, listed), escaped(name), escaped(ts.http.get_cache_lookup_url()),
    ts.http.config_int_get(TS_LUA_CONFIG_HTTP_CACHE_GENERATION), is_likely and 1 or 0, older.get_status() or 0,
    escaped(older.header['Content-Length']), escaped(header('Content-Range')), escaped(header('Vary')),
    field_of(selecting_names(header('Vary')), ts.client_request), field_of(TAG_HEADERS, newer, older),
  }, '\t')
end

local function stamp_answer(sent_at)
  local method, status = ts.client_request.get_method(), ts.server_response.get_status()
  local key = ts.http.get_cache_lookup_url()
  -- No origin may stamp its own answer.
  if ts.server_response.header[STAMP] then ts.server_response.header[STAMP] = nil end
  local is_renewal = status == 304 and is_hit(lookup_status())
  if not key or not (is_renewal or (method == 'GET' and status ~= 304)) then return 0 end
  if #key >= longest_key then
    ts.http.set_server_resp_no_store(1)
    return 0
  end
  local name, listed = name_of(pristine_url() or ''), now()
  local began = math.min(sent_at, listed - 1000 * ts.http.milestone_get(TS_LUA_MILESTONE_SERVER_READ_HEADER_DONE))
  local is_likely = is_renewal or status == 206 or ts.server_response.is_cacheable() == 1
  local older = is_renewal and ts.cached_response or ts.server_response
  if not append('fill\t' .. described(began, listed, name, is_likely, ts.server_response, older)) then
    unlisted_at:set_value(math.ceil(listed / 1000))
    listed = 0
  end
  ts.server_response.header[STAMP] = ('%.3f %.3f %s'):format(began, listed, name)
  return 0
end

-- Hits.

local NONE, STALE, MISS = 0, 1, 2

local function effect(began, a, b)
  local rule = rule_at(a, b)
  return not rule and NONE or rule.miss > began and MISS or rule.stale > began and STALE or NONE
end

local function effect_of_prefixes(began, start, target)
  local a, b = hash(start)
  local worst = NONE
  for at = 1, math.min(#target, LONGEST_PREFIX) do
    a, b = hash_on(a, b, target:byte(at))
    worst = math.max(worst, effect(began, a, b))
  end
  return worst
end

local function effect_of_tags(began, host)
  local worst = NONE
  for _, name in ipairs(TAG_HEADERS) do
    local tags = ts.cached_response.header[name]
    for word in (tags and '* ' .. tags:lower() or ''):gmatch('[^ \t,;"\'\\()]+') do
      worst = math.max(worst, effect(began, hash('t' .. host .. ' ' .. name .. ' ' .. word)))
    end
  end
  return worst
end

-- Gives the narrowest of the tenants' hosts and wildcards that covers a host.
local function owner_of(host)
  local name = host
  while name and not rule_at(hash('o' .. name)) do
    local parent = name:gsub('^%*%.', ''):match('%.(.*)')
    name = parent and '*.' .. parent
  end
  return name
end

-- The agent cannot have matched such an object under the name that is asked for, so its searches are made here.
local function effect_of_searches(began, host, target, is_only_query_new)
  local worst, owner = NONE, owner_of(host)
  for _, name in ipairs { host, owner ~= host and owner or nil } do
    worst = math.max(worst, effect(began, hash('h' .. name)), effect_of_prefixes(began, 'q' .. name, target))
    if not is_only_query_new then
      worst = math.max(worst, effect_of_prefixes(began, 'p' .. name, target), effect_of_tags(began, name))
    end
  end
  return worst
end

local shared_hosts, shared_count = {}, 0

local function note_sharing(host)
  if shared_hosts[host] or shared_count >= 1000 then return end
  shared_hosts[host], shared_count = append('shared\t' .. escaped(host)) and true, shared_count + 1
end

local function effect_of_rules(name, began, listed, stamped_name)
  local is_unknown = listed < rules.known_since
  if began >= rules.newest and name == stamped_name then return NONE end

  local host, path, query = folded(name)
  local worst = math.max(effect(began, hash('k' .. (ts.http.get_cache_lookup_url() or ''))),
    effect(began, hash('u' .. host .. path .. query)))
  if is_unknown and began < rules.forgotten_before then worst = math.max(worst, STALE) end
  for at = 0, 7 do
    local before = doubts[2 * at + 1]
    if before == 0 then break end
    if began < before and listed >= doubts[2 * at] then worst = math.max(worst, STALE) end
  end

  local is_elsewhere, is_query_new = false, false
  if name ~= stamped_name and stamped_name ~= '' then
    local own_host, own_path, own_query = folded(stamped_name)
    is_elsewhere, is_query_new = host ~= own_host or path ~= own_path, query ~= own_query
    if is_elsewhere then note_sharing(host) end
  end
  local is_unmatched = is_unknown or is_elsewhere or listed >= rules.newest_search
  if began >= rules.newest_search or not (is_unmatched or is_query_new) then return worst end
  return math.max(worst, effect_of_searches(began, host, (path .. query):lower(), not is_unmatched))
end

-- By their stamps, the URLs under which objects were found to be free of rules. It is emptied whenever the rules change.
local free, free_count, free_as_of = {}, 0, nil

local function effect_on_hit(stamp, url)
  refresh_rules()
  if not rules then return NONE end
  local changes = rules.changes
  if changes ~= free_as_of or free_count >= MOST_REMEMBERED then free, free_count, free_as_of = {}, 0, changes end
  local found = effect_of_rules(name_of(url), read_stamp(stamp))
  if found == NONE and stamp then free[stamp], free_count = url, free_count + 1 end
  return found
end

-- The agent's requests. agent/caches/trafficserver/control.ts sends them.

local function is_agent(token)
  refresh_rules()
  return rules ~= nil and ts.sha256(token) == ffi.string(rules.token_hash, 64)
end

local function answer_with(headers)
  ts.hook(TS_LUA_HOOK_SEND_RESPONSE_HDR, function()
    for name, value in pairs(headers) do ts.client_response.header[name] = value end
    return 0
  end)
end

local RECORDS = {
  'process.cache.direntries.used', 'process.cache.direntries.total', 'process.cache.bytes_total',
  'config.raw_stat_sync_interval_ms', 'config.cache.dir.sync_frequency', 'config.cache.dir.sync_max_write',
  'config.cache.dir.sync_delay', 'config.cache.target_fragment_size', 'config.http.cache.http',
}

local function status()
  local journal = io.open(folder .. '/journal', 'ab')
  if journal then journal:close() end
  local fields = {
    'script=' .. VERSION, 'version=' .. ts.get_traffic_server_version(), 'started=' .. started,
    'unlisted=' .. unlisted_at:get_value(), 'writable=' .. (journal and 1 or 0), 'serves-stale=' .. (serves_stale and 1 or 0),
  }
  for _, name in ipairs(RECORDS) do fields[#fields + 1] = name .. '=' .. (ts.mgmt.get_int('proxy.' .. name) or '') end
  return table.concat(fields, '&')
end

-- Describes what the lookup has found, and has a hit served as it is.
local function held(lookup)
  if not is_hit(lookup) then
    local is_busy = ts.http.txn_info_get(TS_LUA_TXN_INFO_CACHE_OPEN_READ_TRIES) >= MOST_TRIES
    local state = lookup ~= TS_LUA_CACHE_LOOKUP_MISS and 'skipped' or is_busy and 'busy' or 'absent'
    return state .. '\t' .. escaped(ts.http.get_cache_lookup_url())
  end
  if ts.client_request.get_method() == 'PURGE' then return nil end
  -- A stale object would otherwise be revalidated.
  ts.http.set_cache_lookup_status(FRESH_HIT)
  local began, listed, name = read_stamp(cached_headers[STAMP])
  local state = lookup == FRESH_HIT and 'fresh' or 'stale'
  return state .. '\t' .. described(began, listed, name, true, ts.cached_response, ts.cached_response) .. '\t.'
end

-- Has the request looked up again under the key that it names. A hook before the lookup would cost every client as much
-- as the one after it. Traffic Server aborts if this is called after anything but a miss.
local function look_up_again(key)
  local generation = tonumber(request_headers['Cit-Generation']) or -1
  request_headers['Cit-Key'] = nil
  ts.http.redo_cache_lookup(CONTROL_URL)
  ts.http.set_cache_lookup_url(key)
  ts.http.config_int_set(TS_LUA_CONFIG_HTTP_CACHE_GENERATION, generation)
  ts.http.config_int_set(TS_LUA_CONFIG_HTTP_CACHE_MAX_OPEN_READ_RETRIES, MOST_TRIES - 1)
end

local function answer_agent(token, lookup)
  if not is_agent(token) then
    answer_with { ['Cit-Refused'] = VERSION }
    ts.http.set_resp(403)
    return -1
  end
  local key = request_headers['Cit-Key']
  if not key then
    answer_with { ['Cit-Held'] = held(lookup), ['Cit-Status'] = request_headers['Cit-Status'] and status() }
  elseif lookup == TS_LUA_CACHE_LOOKUP_MISS then
    look_up_again(key)
  end
  return 0
end

local function ask_without_conditions()
  ts.server_request.header['If-None-Match'] = nil
  ts.server_request.header['If-Modified-Since'] = nil
  return 0
end

-- Another plugin may make a stale hit fresh. A hook that is added this late runs after it, and no plugin can undo a miss.
local function have_last_word()
  local is_due = true
  ts.hook(TS_LUA_HOOK_CACHE_LOOKUP_COMPLETE, function()
    if is_due and lookup_status() == FRESH_HIT then ts.http.set_cache_lookup_status(TS_LUA_CACHE_LOOKUP_MISS) end
    is_due = false
    return 0
  end)
end

function do_global_cache_lookup_complete()
  local lookup, token = lookup_status(), request_headers['Cit-Token']
  if token then return answer_agent(token, lookup) end
  if not is_hit(lookup) then return 0 end
  local stamp, url = cached_headers[STAMP], pristine_url() or ''
  if free[stamp] == url and are_rules_current() and rules.changes == free_as_of then return 0 end
  local found = effect_on_hit(stamp, url)
  if found ~= NONE and serves_stale then
    ts.http.set_cache_lookup_status(TS_LUA_CACHE_LOOKUP_MISS)
  elseif found ~= NONE then
    -- After a miss the answer would be stored beside the old copy, and after a stale hit it takes its place.
    ts.http.set_cache_lookup_status(STALE_HIT)
    have_last_word()
    if found == MISS then ts.hook(TS_LUA_HOOK_SEND_REQUEST_HDR, ask_without_conditions) end
    -- Each of these would let the old copy be served if the origin fails, or while another request asks it.
    ts.http.config_int_set(TS_LUA_CONFIG_HTTP_NEGATIVE_REVALIDATING_ENABLED, 0)
    ts.http.config_int_set(TS_LUA_CONFIG_HTTP_CACHE_MAX_STALE_AGE, -2000000000)
    ts.http.config_int_set(TS_LUA_CONFIG_HTTP_CACHE_OPEN_WRITE_FAIL_ACTION, 0)
  end
  return 0
end

function do_global_send_request()
  -- No request of the agent's goes to a server, and no client's goes to where cit.invalid is mapped.
  local url = pristine_url() or ''
  if request_headers['Cit-Token'] or url:sub(1, #CONTROL_URL):lower() == CONTROL_URL then
    ts.http.set_resp(403)
    return -1
  end
  -- A hook that is added this late runs after those of the other plugins, and so sees the headers that they have set.
  local sent_at = now()
  ts.hook(TS_LUA_HOOK_READ_RESPONSE_HDR, function() return stamp_answer(sent_at) end)
  return 0
end

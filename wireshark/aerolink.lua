-- Wireshark dissectors for AERO (draft-templin-aerolink-55) and OMNI (draft-templin-6man-omni-47), with
-- Aerolink's extensions. They share no code with Aerolink, so the tests use them as a second opinion.
--
-- The bytes do not say which protocol a link speaks. The first link's ports are read as AERO; for others:
--   tshark -X lua_script:aerolink.lua -d udp.port==8070-8079,omni -r capture.pcap

local aero = Proto("aero", "Asymmetric Extended Route Optimization")
local omni = Proto("omni", "Overlay Multilink Network")
omni.prefs.option_type = Pref.uint("OMNI option type", 253, "The link's spec.omni.optionType")
omni.prefs.protocol_number = Pref.uint("Next Header of OAL in OAL", 253, "The link's spec.omni.protocolNumber")

local stock = {
  [4] = Dissector.get("ip"),
  [6] = Dissector.get("ipv6"),
  dhcpv6 = DissectorTable.get("udp.port"):get_dissector(547),
}

-- Fields -----------------------------------------------------------------------------------------------------

-- Each row is a name, a type, a label, and then what that type's constructor takes.
local function declare(proto, rows)
  local fields = {}
  for _, row in ipairs(rows) do
    fields[row[1]] = ProtoField[row[2]](proto.name:lower() .. "." .. row[1], row[3], row[4], row[5], row[6])
  end
  proto.fields = fields
  return fields
end

local DEC, HEX = base.DEC, base.HEX
local SUB_TYPES = {
  [0] = "Pad1", "PadN", "Interface Attributes", "Multilink Forwarding Parameters", "Traffic Selector",
  "Geo Coordinates", "DHCPv6 Message", "HIP Message", "PIM-SM Message", "Reassembly Limit",
  "Fragmentation Report", "Node Identification", "ICMPv6 Error", "QUIC-TLS Message", "Proxy/Server Departure",
  [30] = "Sub-Type Extension",
}
local OWN_CODES = {
  "Generation", "Session", "Cluster ID", "Node ID", "Observed", "Credential", "Introduction", "Link", "Subject",
  "Trigger", "Deleted links", "Interests", "Bulk", "Proven", "Selects", "Key agreement", "Quiet",
  [0x80] = "Signature", [0x81] = "MAC",
}
local VENDOR_CODES = {
  [0] = "ALREQ", "ALREP", "ALDEL", [0xff01] = "Client", [0xff02] = "Pod", [0xff03] = "Handover",
  [0xff04] = "Session", [0xff05] = "Generations", [0xff10] = "Claim", [0xff80] = "Signature", [0xff81] = "MAC",
}

local a = declare(aero, {
  { "flags", "uint8", "Flags", HEX },
  { "next_header", "uint8", "Next Header", DEC },
  { "offset", "uint16", "Fragment Offset, in 8-byte units", DEC, nil, 0xfff8 },
  { "more", "bool", "More Fragments", 16, nil, 1 },
  { "id", "uint32", "Identification", HEX },
  { "checksum", "uint16", "Header Checksum", HEX },
  { "padding", "bytes", "Padding" },
  { "link", "uint8", "Link ID", DEC },
  { "dscp", "uint8", "DSCP", DEC, nil, 0xfc },
  { "preference", "uint8", "Preference", DEC, { [0] = "deprecated", "low", "medium", "high" }, 3 },
  { "port", "uint16", "UDP Port", DEC },
  { "address", "ipv6", "Address" },
  { "prefix_length", "uint8", "Prefix Length", DEC },
  { "extension", "uint8", "Aerolink extension", DEC, OWN_CODES },
  { "key_id", "bytes", "MAC key ID" },
  { "vendor", "uint16", "Vendor sub-option", HEX, VENDOR_CODES },
  { "value", "bytes", "Value" },
})

local o = declare(omni, {
  { "type", "uint8", "Header", DEC, { [0] = "OCH-0", "OCH-1", [6] = "Full", [15] = "Bulk (Aerolink)" }, 0xf0 },
  { "traffic_class", "uint32", "Traffic Class", HEX, nil, 0x0ff00000 },
  { "flow_label", "uint32", "Flow Label", HEX, nil, 0xfffff },
  { "hop_limit", "uint8", "Hop Limit", DEC },
  { "src", "ipv6", "OAL Source" },
  { "dst", "ipv6", "OAL Destination" },
  { "next_header", "uint8", "Next Header", DEC },
  { "ordinal", "uint8", "Ordinal", DEC },
  { "offset", "uint16", "Fragment Offset", DEC },
  { "more", "bool", "More Fragments" },
  { "id", "uint32", "Identification", HEX },
  { "mfvi", "uint32", "MFVI", HEX },
  { "checksum", "uint16", "OAL Checksum", HEX },
  { "checksum.status", "uint8", "OAL Checksum Status", DEC, { [0] = "Bad", "Good", "Unverified" } },
  { "packets", "uint16", "Packets in it", DEC },
  { "purpose", "string", "Purpose" },
  { "preflen", "uint8", "Preflen", DEC },
  { "seq", "uint32", "Sequence Number", HEX },
  { "ack", "uint32", "Acknowledgment Number", HEX },
  { "flags.syn", "bool", "SYN", 8, nil, 0x80 },
  { "flags.ack", "bool", "ACK", 8, nil, 0x40 },
  { "flags.rst", "bool", "RST", 8, nil, 0x20 },
  { "flags.opt", "bool", "OPT", 8, nil, 0x10 },
  { "flags.png", "bool", "PNG", 8, nil, 0x08 },
  { "window", "uint24", "Window", DEC },
  { "sub", "uint8", "Sub-option", DEC, SUB_TYPES, 0xf8 },
  { "omindex", "uint8", "omIndex", DEC },
  { "omtype", "uint8", "omType", DEC },
  { "provider", "uint8", "Provider ID", DEC },
  { "metric", "uint8", "Link", DEC, nil, 0xf0 },
  { "fmt", "uint8", "FMT", DEC, nil, 0xe0 },
  { "srt", "uint8", "SRT", DEC, nil, 0x1f },
  { "msid", "uint32", "MSID", HEX },
  { "inaddr", "string", "INADDR" },
  { "job", "uint8", "Job", DEC, { [0] = "Initialize", "Build A", "Follow A", "Follow B" }, 0xc0 },
  { "count_a", "uint8", "A", DEC, nil, 0x38 },
  { "count_b", "uint8", "B", DEC, nil, 0x07 },
  { "vector", "uint32", "MFVI List entry", HEX },
  { "selector", "string", "Selects" },
  { "limit", "uint16", "Reassembly Limit", DEC, nil, 0xfffe },
  { "hard", "bool", "Hard", 16, nil, 1 },
  { "report.id", "uint32", "Reported Identification", HEX },
  { "report.bitmap", "uint32", "Bitmap", HEX },
  { "group", "string", "Group" },
  { "kind", "uint8", "Kind", DEC },
  { "origin", "string", "Origin" },
  { "sender", "bytes", "Signed by" },
  { "key_id", "bytes", "MAC key ID" },
  { "extension", "uint8", "Aerolink extension", DEC, OWN_CODES },
  { "value", "bytes", "Value" },
})

-- What both protocols need -------------------------------------------------------------------------------------

-- Reading past the end raises an error, so a dissector has only to say what else is wrong.
local function guarded(dissect)
  return function(tvb, pinfo, root)
    local ok, cause = pcall(dissect, tvb, pinfo, root)
    if not ok then root:add(tvb(), "Malformed"):add_expert_info(PI_MALFORMED, PI_ERROR, tostring(cause)) end
    return tvb:len()
  end
end

local function from(range, offset)
  return offset < range:len() and range(offset, range:len() - offset) or nil
end

local function bits(value, shift, count)
  return math.floor(value / 2 ^ shift) % 2 ^ count
end

local partial, completed, offers, vectors
local function forget()
  partial, completed, offers, vectors = {}, {}, {}, {}
end
aero.init, omni.init = forget, forget

-- Returns the packet and the first fragment's header, in the frame that completes it.
local function reassemble(pinfo, key, header, data)
  if header.offset == 0 and not header.more then return data, header end
  local frame = pinfo.number .. key
  key = table.concat({ tostring(pinfo.src), pinfo.src_port, tostring(pinfo.dst), key }, " ")
  if not pinfo.visited then
    local pieces = partial[key] or {}
    partial[key], pieces[header.offset] = pieces, { header = header, bytes = data:raw() }
    local parts, at, piece = {}, 0, pieces[0]
    while piece do
      parts[#parts + 1], at = piece.bytes, at + #piece.bytes
      if not piece.header.more then
        completed[frame], partial[key] = { bytes = table.concat(parts), header = pieces[0].header }, nil
      end
      piece = piece.header.more and pieces[at]
    end
  end
  local whole = completed[frame]
  if whole then return ByteArray.new(whole.bytes, true):tvb("Reassembled")(), whole.header end
  pinfo.cols.info:set(("Fragment at %d of 0x%08x"):format(header.offset, header.id))
end

-- Hands the IP packet at the start of the range to Wireshark's own dissector, and returns it.
local function dissect_ip(range, pinfo, root)
  local version = bits(range(0, 1):uint(), 4, 4)
  assert(version == 4 or version == 6, "not an IP packet")
  local packet = range(0, version == 4 and range(2, 2):uint() or 40 + range(4, 2):uint())
  stock[version]:call(packet:tvb(), pinfo, root)
  return packet
end

local ND_FIXED_BYTES = { [133] = 8, [134] = 16, [135] = 24, [136] = 24, [137] = 40 }

-- No pod can send from a link-local or the unspecified address.
local function is_control(packet, protocol)
  if packet:len() <= 40 or packet(0, 1):uint() < 0x60 or packet(6, 1):uint() ~= protocol then return false end
  return packet(8, 2):uint() == 0xfe80 or packet(8, 16):raw() == ("\0"):rep(16)
end

-- The options of a Neighbor Discovery message, and its type. Nothing for any other packet.
local function nd_options(packet)
  local kind = is_control(packet, 58) and packet(40, 1):uint()
  if not ND_FIXED_BYTES[kind] then return nil end
  local options, rest = {}, from(packet, 40 + ND_FIXED_BYTES[kind])
  while rest do
    local size = 8 * rest(1, 1):uint()
    assert(size > 0, "an option of length 0")
    options[#options + 1], rest = rest(0, size), from(rest, size)
  end
  return options, kind
end

-- AERO ---------------------------------------------------------------------------------------------------------

local function add_preferences(tree, range)
  for i = 0, range:len() - 1 do
    tree:add(a.dscp, range(i, 1))
    tree:add(a.preference, range(i, 1))
  end
end

local function add_aero_option(tree, option)
  local kind = option(0, 1):uint()
  if kind == 1 or kind == 2 then
    local item, count = tree:add(a.link, option(4, 1)), option(5, 1):uint()
    assert(count >= 1 and count <= 64, "a link with no DSCP, or too many")
    add_preferences(item, option(6, count))
    item:add(a.port, option(6 + count, 2))
    item:add(a.address, option(8 + count, 16))
  elseif kind == 253 then
    local item = tree:add(a.extension, option(2, 1))
    if option(2, 1):uint() == 0x81 then item:add(a.key_id, option(4, 8)) end
    item:add(a.value, from(option, 3))
  end
end

-- Calls back with the code, header and body of each DHCPv6 option. An empty body is nil.
local function each_tlv(range, visit)
  while range do
    local size = range(2, 2):uint()
    visit(range(0, 2):uint(), range(0, 2), size > 0 and range(4, size) or nil)
    range = from(range, 4 + size)
  end
end

local function add_vendor_options(tree, message)
  each_tlv(from(message, 4), function(option, _, vendor)
    if option ~= 17 or vendor(0, 4):uint() ~= 45282 then return end
    each_tlv(from(vendor, 4), function(code, header, body)
      local item = tree:add(a.vendor, header)
      if code <= 1 then item:add(a.link, body(0, 1)) elseif body then item:add(a.value, body) end
      if code == 0 then add_preferences(item, body(1, body:len() - 1)) end
      if code == 1 then
        item:add(a.port, body(2, 2))
        item:add(a.address, body(4, 16))
      end
    end)
  end)
end

local function read_aero_header(range, tree)
  local flags, header, at = range(0, 1):uint(), { offset = 0, more = false, id = 0 }, 2
  assert(bits(flags, 3, 5) == 1 and bits(flags, 0, 1) == 0, "neither an IP packet nor an unsigned AERO header")
  tree:add(a.flags, range(0, 1))
  tree:add(a.next_header, range(1, 1))
  if bits(flags, 2, 1) == 1 then
    local word = range(2, 2):uint()
    header, at = { offset = word - word % 8, more = word % 2 == 1, id = range(4, 4):uint() }, 8
    tree:add(a.offset, range(2, 2))
    tree:add(a.more, range(2, 2))
    tree:add(a.id, range(4, 4))
  end
  if bits(flags, 1, 1) == 1 then
    tree:add(a.checksum, range(at, 2))
    at = at + 2
  end
  return header, range(at, range:len() - at)
end

aero.dissector = guarded(function(tvb, pinfo, root)
  pinfo.cols.protocol:set("AERO")
  local tree, range = root:add(aero, tvb()), tvb()
  if range(0, 1):uint() < 0x40 then
    local header, data = read_aero_header(range, tree)
    range = reassemble(pinfo, " " .. header.id, header, data)
    if not range then return end
  end
  local packet = dissect_ip(range, pinfo, root)
  if from(range, packet:len()) then tree:add(a.padding, from(range, packet:len())) end
  local options, kind = nd_options(packet)
  if kind == 137 then
    tree:add(a.prefix_length, packet(47, 1))
    if packet(41, 1):uint() == 1 then pinfo.cols.info:set("Predirect") end
  end
  for _, option in ipairs(options or {}) do add_aero_option(tree, option) end
  if is_control(packet, 17) then add_vendor_options(tree, from(packet, 48)) end
end)

-- OMNI sub-options ---------------------------------------------------------------------------------------------

local function uninverted(range)
  local bytes = range:bytes()
  for i = 0, bytes:len() - 1 do bytes:set_index(i, 255 - bytes:get_index(i)) end
  return bytes
end

local function address_text(bytes)
  assert(bytes:len() == 4 or bytes:len() == 16, "an address of neither 4 nor 16 bytes")
  local text = bytes:len() == 4 and "%d.%d.%d.%d" or ("%02x%02x:"):rep(8):sub(1, -2)
  return text:format(bytes:raw():byte(1, -1))
end

local function add_place(tree, range)
  tree:add(o.msid, range(0, 4))
  tree:add(o.inaddr, from(range, 4), address_text(uninverted(from(range, 4))))
end

local function add_attributes(tree, data)
  for at, name in ipairs({ "omindex", "omtype", "provider", "metric", "fmt" }) do tree:add(o[name], data(at - 1, 1)) end
  tree:add(o.srt, data(4, 1))
  add_place(tree, from(data, 5))
end

local function add_window(tree, range)
  tree:add(o.seq, range(0, 4))
  tree:add(o.ack, range(4, 4))
  for _, flag in ipairs({ "syn", "ack", "rst", "opt", "png" }) do tree:add(o["flags." .. flag], range(8, 1)) end
  tree:add(o.window, range(9, 3))
end

-- RFC 6088 §3: each field's name and size, in the order of the flags.
local SELECTOR_FIELDS = {
  { "source", 4, "destination", 4, "spi", 4, "source port", 2, "destination port", 2, "ds", 1, "protocol", 1 },
  { "source", 16, "destination", 16, "spi", 4, "flow label", 4, "source port", 2, "destination port", 2,
    "traffic class", 1, "next header", 1 },
}

local function add_tagged(tree, data)
  tree:add(o.kind, data(0, 1))
  if from(data, 1) then tree:add(o.value, from(data, 1)) end
end

local function add_opaque(least)
  return function(tree, data)
    tree:add(o.value, data(0, math.max(least, data:len())))
  end
end

-- By sub-type. Each gets the bytes after the sub-option's header.
local sub_options = { [2] = add_attributes, [5] = add_tagged, [7] = add_opaque(38), [11] = add_tagged,
  [12] = add_opaque(8), [13] = add_opaque(1) }

sub_options[3] = function(tree, data, message)
  local job = bits(data(0, 1):uint(), 6, 2)
  assert(data:len() == (job <= 1 and 123 or 33), "the wrong length for its job")
  for _, name in ipairs({ "job", "count_a", "count_b" }) do tree:add(o[name], data(0, 1)) end
  for i = 0, 4 do tree:add(o.vector, data(1 + 4 * i, 4)) end
  for i = 1, job <= 1 and 2 or 0 do
    local block = data(33 + 45 * (i - 1), 45)
    local item = tree:add(block, i == 1 and "First-hop segment" or "Last-hop segment")
    add_attributes(item, block(0, 25))
    add_place(item, block(25, 20))
  end
  message.index = data(5, 4):uint()
end

sub_options[4] = function(tree, data)
  tree:add(o.omindex, data(0, 1))
  local fields, at = assert(SELECTOR_FIELDS[data(1, 1):uint()], "an unknown format"), 6
  for flag = 0, #fields - 1 do
    local name, size = fields[flag - flag % 2 + 1], fields[flag - flag % 2 + 2]
    if bits(data(2, 4):uint(), 31 - flag, 1) == 1 then
      local value = name:find("^[sd][a-z]+[en]$") and address_text(data(at, size):bytes()) or data(at, size):uint()
      tree:add(o.selector, data(at, size), name .. (flag % 2 == 0 and " from " or " to ") .. value)
      at = at + size
    end
  end
  assert(at == data:len(), "bytes that no flag accounts for")
end

sub_options[6] = function(tree, data, message)
  stock.dhcpv6:call(data:tvb(), message.pinfo, tree)
  message.purpose = "prefix delegation"
end

sub_options[8] = function(tree, data, message)
  message.purpose = "multicast"
  if data(0, 1):uint() ~= 0x23 then return add_tagged(tree, data) end
  local function address_bytes(at) return data(at, 1):uint() == 1 and 4 or 16 end
  local at = 4 + 2 + address_bytes(4) + 4
  for _ = 1, data(at - 3, 1):uint() do
    local group = data(at + 4, address_bytes(at))
    at = at + 4 + group:len() + 4
    local joined, pruned = data(at - 4, 2):uint(), data(at - 2, 2):uint()
    tree:add(o.group, group, (joined > 0 and "join " or "prune ") .. address_text(group:bytes()))
    for _ = 1, joined + pruned do at = at + 4 + address_bytes(at) end
  end
  assert(at == data:len(), "bytes after the last group")
end

sub_options[9] = function(tree, data)
  local limit = bits(data(0, 2):uint(), 1, 15)
  assert(limit >= 1500 and limit <= 9180, "a limit out of range")
  tree:add(o.limit, data(0, 2))
  tree:add(o.hard, data(0, 2))
end

sub_options[10] = function(tree, data, message)
  message.purpose = "fragmentation report"
  for at = 0, data:len() - 1, 8 do tree:add(o["report.id"], data(at, 4)):add(o["report.bitmap"], data(at + 4, 4)) end
end

sub_options[14] = function(tree, data)
  assert(data:len() == 8, "not two MSIDs")
  tree:add(o.msid, data(0, 4))
  tree:add(o.msid, data(4, 4))
end

sub_options[30] = function(tree, data)
  local extension, kind = data(0, 1):uint(), data(1, 1):uint()
  if extension == 253 then
    local item = tree:add(o.extension, data(1, 1))
    if from(data, 2) then item:add(o.value, from(data, 2)) end
  elseif extension == 0 and kind == 1 then
    local id_bytes, value_bytes = data(2, 1):uint(), data(3, 1):uint()
    assert(data:len() == 4 + id_bytes + value_bytes + 9, "lengths that disagree")
    if value_bytes == 173 then
      tree:add(o.sender, data(5 + id_bytes, 16))
    elseif value_bytes == 37 then
      tree:add(o.key_id, data(5 + id_bytes, 8))
    else
      add_tagged(tree, from(data, 1))
    end
  elseif extension == 0 then
    local text = address_text(uninverted(from(data, 4))) .. " port " .. 0xffff - data(2, 2):uint()
    tree:add(o.origin, from(data, 2), text)
  else
    add_tagged(tree, data)
  end
end

local function add_sub_options(tree, rest, message)
  while rest do
    local kind = bits(rest(0, 1):uint(), 3, 5)
    local size = kind == 0 and 1 or 2 + bits(rest(0, 2):uint(), 0, 11)
    local whole = rest(0, size)
    local item = tree:add(o.sub, whole(0, 1))
    if sub_options[kind] and size > 2 then sub_options[kind](item, from(whole, 2), message) end
    rest = from(rest, size)
  end
end

local function add_omni_message(tree, packet, pinfo, header)
  local options, kind = nd_options(packet)
  if not options then return end
  local first, message = options[1], { pinfo = pinfo }
  assert(first and first(0, 1):uint() == omni.prefs.option_type, "no OMNI option after the ND header")
  local item = tree:add(first, "OMNI option")
  item:add(o.preflen, first(2, 1))
  add_window(item, first(4, 12))
  for _, option in ipairs(options) do
    local option_type = option(0, 1):uint()
    assert(option_type > 2, "a link-layer address option")
    if option_type == omni.prefs.option_type then
      add_sub_options(item, from(option, rawequal(option, first) and 16 or 2), message)
    end
  end

  -- A window's SYN has the addresses that its compressed headers stand for, and the ACK has the MFVI.
  local flags = first(12, 1):uint()
  if bits(flags, 7, 1) == 1 then offers[(first(4, 4):uint() + 1) % 2 ^ 32] = header.addresses end
  if bits(flags, 6, 1) == 1 and message.index then vectors[message.index] = offers[first(8, 4):uint()] end

  local is_resolution = kind >= 135 and first(2, 1):uint() > 0
  local purpose = message.purpose or message.index and "probe" or is_resolution and "address resolution"
  if purpose then
    tree:add(o.purpose, purpose):set_generated()
    pinfo.cols.info:append(" (" .. purpose .. ")")
  end
end

-- The OMNI Adaptation Layer --------------------------------------------------------------------------------------

local function read_full_header(range, tree)
  assert(range(4, 2):uint() == range:len() - 40, "a Payload Length that is not the carrier's")
  tree:add(o.src, range(8, 16))
  tree:add(o.dst, range(24, 16))
  local header, next_header, at = { addresses = range(8, 32):raw(), hop_limit = range(7, 1):uint() }, range(6, 1), 40
  if next_header:uint() == 43 then
    assert(range(42, 1):uint() == 6, "a routing header other than CRH-32")
    header.index, next_header, at = range(44, 4):uint(), range(40, 1), 48 + 8 * range(41, 1):uint()
  end
  assert(next_header:uint() == 44, "no Fragment header")
  local word = range(at + 2, 2):uint()
  header.next_header, header.ordinal, header.id = range(at, 1):uint(), range(at + 1, 1):uint(), range(at + 4, 4):uint()
  header.offset, header.more = word - word % 8, word % 2 == 1
  return header, at + 8
end

local function read_short_header(range, kind)
  local header, at, has_index
  if kind == 0 then
    local last = range(5, 1):uint()
    header = { next_header = range(4, 1):uint(), hop_limit = bits(last, 2, 6), more = last % 2 == 1 }
    at, has_index = 6, bits(last, 1, 1) == 1
  elseif kind == 1 then
    local word = range(0, 3):uint()
    header = { ordinal = bits(word, 15, 5), more = bits(word, 13, 1) == 1, offset = 8 * bits(word, 0, 13) }
    at, has_index = 3, bits(word, 14, 1) == 1
  else
    assert(kind == 15, "an unknown header type")
    header = { next_header = range(1, 1):uint(), hop_limit = range(2, 1):uint(), more = false, bulk = true }
    at, has_index = 4, true
  end
  header.id, header.index = range(at, 4):uint(), has_index and range(at + 4, 4):uint() or nil
  header.offset, header.ordinal = header.offset or 0, header.ordinal or 0
  return header, at + (has_index and 8 or 4)
end

local function fletcher(text)
  local first, second = 0, 0
  for i = 1, #text do
    first = first + text:byte(i)
    if first > 255 then first = first - 255 end
    second = second + first
    if second > 255 then second = second - 255 end
  end
  return 256 * first + second
end

-- Returns what the trailer covers. For a bubble, that is nothing.
local function check_trailer(tree, whole, header)
  local size = whole:len() - 2
  local trailer, payload = whole(size, 2), size > 0 and whole(0, size) or nil
  local addresses, status = header.addresses or vectors[header.index], 2
  if addresses then
    local rest = ByteArray.new(("%04x%04x%08x"):format(whole:len(), header.next_header, header.id)):raw()
    status = fletcher(addresses .. rest .. (payload and payload:raw() or "") .. "\0\0") == trailer:uint() and 1 or 0
  end
  tree:add(o.checksum, trailer)
  local item = tree:add(o["checksum.status"], status):set_generated()
  if status == 0 then item:add_expert_info(PI_CHECKSUM, PI_ERROR, "Bad OAL checksum") end
  return payload
end

local function dissect_oal(range, pinfo, root, depth)
  local tree, kind = root:add(omni, range), bits(range(0, 1):uint(), 4, 4)
  tree:add(o.type, range(0, 1))
  if kind == 0 or kind == 6 then
    tree:add(o.traffic_class, range(0, 4))
    tree:add(o.flow_label, range(0, 4))
  end
  local header, at = (kind == 6 and read_full_header or read_short_header)(range, kind == 6 and tree or kind)
  for _, name in ipairs({ "hop_limit", "next_header", "ordinal", "offset", "more", "id" }) do
    if header[name] ~= nil then tree:add(o[name], range(0, at), header[name]) end
  end
  if header.index then tree:add(o.mfvi, range(0, at), header.index) end
  local data = range(at, range:len() - at)
  assert(header.ordinal <= 22, "an ordinal over 22")
  assert(not header.more or data:len() >= 400, "a fragment under 400 bytes that is not the last")

  local whole, first = reassemble(pinfo, (" %d %d"):format(depth, header.id), header, data)
  if not whole then return end
  local rest = whole
  if not first.bulk then rest = check_trailer(tree, whole, first) end
  if first.next_header == omni.prefs.protocol_number then
    assert(depth == 0, "OAL in OAL in OAL")
    return dissect_oal(rest, pinfo, root, 1)
  end
  if not rest then pinfo.cols.info:set("Bubble") end
  local count = 0
  while rest do
    local packet = dissect_ip(rest, pinfo, root)
    add_omni_message(tree, packet, pinfo, first)
    count, rest = count + 1, from(rest, packet:len())
  end
  tree:add(o.packets, count):set_generated()
end

omni.dissector = guarded(function(tvb, pinfo, root)
  pinfo.cols.protocol:set("OMNI")
  dissect_oal(tvb(), pinfo, root, 0)
end)

local ports = DissectorTable.get("udp.port")
local vxlan = ports:get_dissector(4789)
ports:add("8060-8069", aero)
ports:add(8063, vxlan)
ports:add_for_decode_as(omni)

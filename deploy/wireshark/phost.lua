-- A Wireshark dissector for version 1 of the protocol between agents, and of the direct path (docs/protocol.md).
--
--   tshark -X lua_script:phost.lua -r capture.pcap -Y phost
--
-- For another port than 7470, add "-d udp.port==PORT,phost" or use Decode As.
-- Direct datagrams have no port of their own, and are known by their first bytes.

local phost = Proto("phost", "pHost Transport")

local PORT, MAGIC, VERSION = 7470, 0xb5, 1
local HEADER_SIZE, PREFIX_SIZE = 12, 4
local CLEAR, CHANNEL, DIRECT, DIRECT_SEALED, PROBE = 0, 1, 4, 5, 0xfe
local DATA, RTS, TOKEN, RESET, PING, HELLO, WELCOME, GONE, OFFER = 1, 2, 3, 4, 5, 6, 7, 8, 9
local DIRECT_SIZE, TAG_SIZE = 32, 16 -- what a direct datagram adds to its payload, and what sealing adds to that
local DIRECT_PROBE, DIRECT_ANSWER = 5, 6 -- the positions of its flags, from 1

local seals = {
	[CLEAR] = "Clear", [CHANNEL] = "Sealed", [2] = "Sealed Hello or Welcome", [3] = "Sealed Gone",
	[DIRECT] = "Direct", [DIRECT_SEALED] = "Sealed direct", [PROBE] = "Probe", [0xff] = "Key mismatch",
}
local types = { "Data", "RTS", "Token", "Reset", "Ping", "Hello", "Welcome", "Gone", "Offer" }
local codes = {
	"No listener", "No answer", "Peer lost", "Peer restarted", "Aborted", "Closed", "Forgotten", "Shutdown",
	"Protocol violation", "Port in use", "Denied", "Agent's limit", "Peer's limit", "Client's limit", "Version", "Key",
	"Unreachable", "Firewall",
}
local reasons = { [0] = "idle", "renew", "off", "peer", "socket", "limit", "blocked", "loss", "shutdown" }
local flags = { "state", "fin", "probe", "open", "one_way", "sized", "free", "lifted" } -- from the lowest bit

local fields, sizes = {}, {}

local function number(name, size, label, names, mask)
	local hex = name:find("epoch") or name:find("cookie") or name == "flags" or name == "tenant" or name == "probe.tos"
	local make = ({ [1] = ProtoField.uint8, [2] = ProtoField.uint16, [4] = ProtoField.uint32, [8] = ProtoField.uint64 })[size]
	fields[name], sizes[name] = make("phost." .. name, label, hex and base.HEX or base.DEC, names, mask), size
end

number("version", 1, "Version")
number("seal", 1, "Seal", seals)
number("key_id", 1, "Key ID")
number("epoch", 8, "Receiver's epoch")
number("counter", 8, "Seal counter")
number("probe.answer", 1, "Is an answer")
number("probe.tos", 1, "TOS on arrival")
number("probe.size", 2, "Size on arrival")
number("type", 1, "Type", types, 0xf8)
number("level", 1, "Priority level", nil, 0x07)
number("flags", 1, "Flags")
number("packet_size", 2, "Packet size")
number("stream", 8, "Stream")
number("offset", 8, "Offset")
number("length", 4, "Length")
number("credit", 8, "Credit")
number("size", 8, "Flow size (remaining if sized, or else sent)")
number("deadline", 8, "Deadline (ns left)")
number("need", 4, "Bytes waiting for credit")
number("seq", 4, "State number")
number("tenant", 4, "Tenant")
number("port", 2, "Service port")
number("priority", 1, "Application priority")
number("ack", 8, "Acknowledged")
number("room", 4, "Room")
number("hold", 4, "Hold (ns)")
number("sample.path", 1, "Sample's path")
number("sample.seq", 1, "Sample's number")
number("echo.path", 1, "Echoed path")
number("echo.seq", 1, "Echoed number")
number("echo.marked", 1, "Echoed ECN mark")
number("echo.hold", 4, "Echo's hold (ns)")
number("code", 1, "Code", codes)
number("hello.epoch", 8, "Sender's epoch")
number("window", 4, "Window")
number("free", 4, "Free bytes")
number("mss", 2, "Payload of a full packet")
number("report.rate", 4, "Sender's link (kbit/s)")
number("report.lateness", 4, "Sender's lateness (ns)")
number("report.free", 4, "Free tokens on offer (bytes)")
number("gone.epoch", 8, "Unknown epoch")
number("memory", 8, "Memory (ns)")
number("place", 8, "Sender's place")
number("offer.seq", 4, "Attempt")
number("offer.port", 2, "UDP port (0 closes the path)")
number("offer.reason", 1, "Reason for closing", reasons)
number("direct.cookie", 8, "Cookie (the start of the sender's secret)")
fields["offer.secret"], sizes["offer.secret"] = ProtoField.bytes("phost.offer.secret", "Secret"), 32
fields.direct = ProtoField.none("phost.direct", "Direct datagram")
fields["direct.probe"] = ProtoField.bool("phost.direct.probe", "Probe", 8, nil, 0x10)
fields["direct.answer"] = ProtoField.bool("phost.direct.answer", "Answer", 8, nil, 0x20)
for i, name in ipairs(flags) do
	fields["flags." .. name] = ProtoField.bool("phost.flags." .. name, name, 8, nil, math.floor(2 ^ (i - 1)))
end
fields.payload = ProtoField.bytes("phost.payload", "Payload")
fields.sealed = ProtoField.bytes("phost.sealed", "Sealed bytes")
fields.padding = ProtoField.bytes("phost.padding", "Padding")
phost.fields = fields

local malformed = ProtoExpert.new("phost.malformed", "Malformed datagram", expert.group.MALFORMED, expert.severity.ERROR)
phost.experts = { malformed }

-- The fields of each type after its prefix, in order, and those that its summary shows.
local STATE = "credit size deadline need seq tenant port priority sample.path sample.seq"
local ECHO = "sample.path sample.seq echo.path echo.seq echo.marked echo.hold"
local REPORT = "report.rate report.lateness report.free"
local reports = { [TOKEN] = true, [PING] = true, [HELLO] = true, [WELCOME] = true }
local GREETING = { "hello.epoch window free mss", "window mss" }
local DATA_WITH_STATE = { "stream offset " .. STATE, "stream offset size port" }
local layouts = {
	[DATA] = { "stream offset", "stream offset" },
	[RTS] = DATA_WITH_STATE,
	[TOKEN] = { "stream offset credit ack room hold length " .. ECHO, "stream credit ack" },
	[RESET] = { "stream offset code", "stream code" },
	[PING] = { ECHO, "sample.path" },
	[HELLO] = GREETING,
	[WELCOME] = GREETING,
	[GONE] = { "gone.epoch memory", "" },
	[OFFER] = { "stream offer.seq offer.port offer.reason offer.secret", "stream offer.seq offer.port" },
}

local function size_of(names)
	local size = 0
	for name in names:gmatch("%S+") do
		size = size + sizes[name]
	end
	return size
end

-- Adds those of the named fields that were captured before stop. Returns their ranges, and where they end.
local function add_fields(tree, tvb, at, stop, names)
	local ranges = {}
	for name in names:gmatch("%S+") do
		if at + sizes[name] <= math.min(stop, tvb:len()) then
			ranges[name] = tvb(at, sizes[name])
			tree:add(fields[name], ranges[name])
		end
		at = at + sizes[name]
	end
	return ranges, at
end

-- Returns the captured part of a range, or nil.
local function captured(tvb, at, stop)
	stop = math.min(stop, tvb:len())
	return at < stop and tvb(at, stop - at) or nil
end

local function add_bytes(tree, field, tvb, at, stop)
	local range = captured(tvb, at, stop)
	if range then
		tree:add(field, range)
	end
end

local function is_set(byte, position)
	return math.floor(byte / 2 ^ (position - 1)) % 2 == 1
end

local function add_prefix(tree, tvb, at, kind)
	tree:add(fields.type, tvb(at, 1))
	tree:add(fields.level, tvb(at, 1))
	local bits, set = tvb(at + 1, 1), {}
	local item = tree:add(fields.flags, bits)
	for i, name in ipairs(flags) do
		item:add(fields["flags." .. name], bits)
		if is_set(bits:uint(), i) then
			set[#set + 1] = kind == DATA and name == "lifted" and "delayed" or name -- they share a bit
		end
	end
	tree:add(fields.packet_size, tvb(at + 2, 2))
	return #set > 0 and " [" .. table.concat(set, " ") .. "]" or ""
end

-- Returns the packet's summary, and whether it is sound.
local function dissect_packet(parent, tvb, at, stop)
	local kind = math.floor(tvb(at, 1):uint() / 8)
	local tree = parent:add(captured(tvb, at, stop), types[kind] or "Unknown type")
	local summary = (types[kind] or "Type " .. kind) .. add_prefix(tree, tvb, at, kind)
	local layout = kind == DATA and is_set(tvb(at + 1, 1):uint(), 1) and DATA_WITH_STATE or layouts[kind]
	if not layout then
		return summary, true -- a later version's, which agents skip too
	end
	if at + PREFIX_SIZE + size_of(layout[1]) > stop then
		return summary, false
	end
	local ranges, rest = add_fields(tree, tvb, at + PREFIX_SIZE, stop, layout[1])
	for name in layout[2]:gmatch("%S+") do
		if ranges[name] then
			summary = summary .. " " .. name .. "=" .. tostring(ranges[name]:uint64())
		end
	end
	if reports[kind] and rest + size_of(REPORT) <= stop then
		add_fields(tree, tvb, rest, stop, REPORT)
		rest = rest + size_of(REPORT)
	end
	if (kind == WELCOME or kind == GONE) and rest + size_of("place") <= stop then
		add_fields(tree, tvb, rest, stop, "place")
	elseif kind == DATA then
		tree:add(fields.length, tvb(at + 2, 2), stop - rest):set_generated()
		add_bytes(tree, fields.payload, tvb, rest, stop)
		summary = summary .. " length=" .. (stop - rest)
	elseif kind == OFFER and ranges["offer.reason"] and ranges["offer.port"]:uint() == 0 then
		summary = summary .. " (" .. (reasons[ranges["offer.reason"]:uint()] or "unknown reason") .. ")"
	end
	tree:set_text(summary)
	return summary, true
end

local function dissect_packets(tree, tvb, at, stop, summaries)
	while at < math.min(stop, tvb:len()) do
		if tvb(at, 1):uint() == 0 then
			return add_bytes(tree, fields.padding, tvb, at, stop)
		end
		local sound = at + PREFIX_SIZE <= stop
		if sound and at + PREFIX_SIZE > tvb:len() then
			return
		end
		local size = sound and tvb(at + 2, 2):uint() or 0
		sound = size >= PREFIX_SIZE and at + size <= stop
		if sound then
			summaries[#summaries + 1], sound = dissect_packet(tree, tvb, at, at + size)
		end
		if not sound then
			summaries[#summaries + 1] = "Malformed"
			return tree:add_proto_expert_info(malformed)
		end
		at = at + size
	end
end

local function dissect_datagram(root, tvb, at, stop, summaries)
	local tree = root:add(phost, captured(tvb, at, stop))
	local header, body = add_fields(tree, tvb, at + 1, stop, "version seal key_id epoch")
	local seal = header.seal:uint()
	if header.version:uint() ~= VERSION then
		summaries[#summaries + 1] = "Version " .. header.version:uint()
	elseif seal == CLEAR then
		dissect_packets(tree, tvb, body, stop, summaries)
	elseif seal == PROBE then
		local answer = add_fields(tree, tvb, body, stop, "probe.answer")["probe.answer"]
		local answered = answer and answer:uint() == 1
		add_fields(tree, tvb, body + 1, stop, answered and "probe.tos probe.size" or "")
		summaries[#summaries + 1] = answer and answer:uint() > 0 and "Probe's answer" or "Probe"
	else
		local _, rest = add_fields(tree, tvb, body, stop, seal == CHANNEL and "counter" or "")
		add_bytes(tree, fields.sealed, tvb, rest, stop)
		summaries[#summaries + 1] = seals[seal] or "Unknown seal"
	end
end

-- Adds what follows the clear part of a direct datagram that is not sealed, and returns its summary.
local function add_direct_body(tree, tvb, at, stop)
	local ranges, rest = add_fields(tree, tvb, at, stop, "offset ack hold")
	add_bytes(tree, fields.payload, tvb, rest, stop)
	return ranges.ack and " offset=" .. tostring(ranges.offset:uint64()) .. " ack=" .. tostring(ranges.ack:uint64()) or ""
end

local function dissect_direct(root, tvb, at, stop, summaries)
	local tree = root:add(phost, captured(tvb, at, stop)):add(fields.direct, captured(tvb, at, stop))
	local sealed = add_fields(tree, tvb, at + 1, stop, "version seal").seal:uint() == DIRECT_SEALED
	local bits = tvb(at + 3, 1)
	for _, name in ipairs({ "direct.answer", "direct.probe", "level" }) do
		tree:add(fields[name], bits)
	end
	local _, body = add_fields(tree, tvb, at + 4, stop, sealed and "counter" or "direct.cookie")
	local length = stop - at - DIRECT_SIZE - (sealed and TAG_SIZE or 0)
	if length < 0 then
		summaries[#summaries + 1] = "Malformed"
		return tree:add_proto_expert_info(malformed)
	end
	local summary = seals[sealed and DIRECT_SEALED or DIRECT]
		.. (is_set(bits:uint(), DIRECT_PROBE) and " probe" or "") .. (is_set(bits:uint(), DIRECT_ANSWER) and " answer" or "")
	if sealed then
		add_bytes(tree, fields.sealed, tvb, body, stop)
	else
		summary = summary .. add_direct_body(tree, tvb, body, stop)
	end
	tree:add(fields.length, length):set_generated()
	summaries[#summaries + 1] = summary .. " length=" .. length
	tree:set_text(summaries[#summaries])
end

-- With offloads, a capture on a host shows a batch as one UDP datagram. Its
-- datagrams have one size and one header, so the header's repeat gives that size.
-- A sealed direct header ends in a counter, of which only the upper half repeats.
local function datagram_size(tvb)
	local bytes = tvb:raw()
	local repeated = bytes:byte(3) == DIRECT_SEALED and HEADER_SIZE - 4 or HEADER_SIZE
	local again = bytes:find(bytes:sub(1, repeated), HEADER_SIZE + 1, true)
	return again and again - 1 or tvb:reported_len()
end

local function dissect_batch(tvb, pinfo, root, dissect)
	local summaries, size = {}, datagram_size(tvb)
	for at = 0, tvb:len() - HEADER_SIZE, size do
		dissect(root, tvb, at, math.min(at + size, tvb:reported_len()), summaries)
	end
	local shown = math.min(#summaries, 2)
	pinfo.cols.protocol = "phost"
	pinfo.cols.info = table.concat(summaries, ", ", 1, shown) .. (#summaries > shown and ", and " .. (#summaries - shown) .. " more" or "")
end

-- Any UDP datagram may be asked, so this tests every bit that a direct one fixes in its first bytes.
local function is_direct(tvb)
	if tvb:len() < HEADER_SIZE or tvb:reported_len() < DIRECT_SIZE or tvb(0, 1):uint() ~= MAGIC or tvb(1, 1):uint() ~= VERSION then
		return false
	end
	local seal, bits = tvb(2, 1):uint(), tvb(3, 1)
	if bits:bitfield(0, 2) ~= 0 or bits:bitfield(4, 1) ~= 0 then
		return false
	end
	return seal == DIRECT or seal == DIRECT_SEALED and tvb(4, 4):uint() == 0 -- a secret is renewed long before 2^32 datagrams
end

local function try_direct(tvb, pinfo, root)
	if not is_direct(tvb) then
		return false
	end
	dissect_batch(tvb, pinfo, root, dissect_direct)
	return true
end

function phost.dissector(tvb, pinfo, root)
	if tvb:len() < HEADER_SIZE or tvb(0, 1):uint() ~= MAGIC then
		return 0
	end
	dissect_batch(tvb, pinfo, root, is_direct(tvb) and dissect_direct or dissect_datagram)
	return tvb:len()
end

DissectorTable.get("udp.port"):add(PORT, phost)
phost:register_heuristic("udp", try_direct)

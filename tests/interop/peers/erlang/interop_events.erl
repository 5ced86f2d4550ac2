%% What OTP sees, printed as ../mod.rs describes.
-module(interop_events).
-include_lib("diameter/include/diameter.hrl").
-export([tap/2, check/2, link/2, complain/1]).

%% OTP overlooks faults in what it relays and in some link messages, so the transport hands
%% every message to the strict decoder too.
tap(recv, Message) -> check("received", decode(Message)), [Message];
tap(send, Message) -> report("sent", decode(Message)), [Message];
tap(ack, _) -> [].

decode(#diameter_packet{bin = Bytes}) ->
    decode(Bytes);
decode(Bytes) ->
    #diameter_header{application_id = Id, is_error = IsError} = diameter_codec:decode_header(Bytes),
    Dictionary = case {Id, IsError} of
        {1, false} -> nasreq;
        {3, false} -> diameter_gen_acct_rfc6733;
        _ -> diameter_gen_base_rfc6733
    end,
    Strict = #{decode_format => map, string_decode => false, strict_mbit => true,
               strict_arities => true, rfc => 6733},
    diameter_codec:decode(Dictionary, Strict, Bytes).

check(Kind, #diameter_packet{errors = Errors} = Packet) ->
    Errors == [] orelse complain(Errors),
    report(Kind, Packet).

complain(What) -> print("complaint", [io_lib:format("~0p", [What])]).

link(Peer, State) -> print("link", [["Peer=", Peer], ["State=", atom_to_list(State)]]).

report(Kind, #diameter_packet{header = Header, avps = Avps}) ->
    #diameter_header{cmd_code = Command, application_id = Application,
                     is_request = IsRequest, is_error = IsError} = Header,
    Start = io_lib:format("Command=~b\tApplication=~b\tRequest=~b\tError=~b",
                          [Command, Application, bit(IsRequest), bit(IsError)]),
    print(Kind, [Start | fields("", Avps)]).

bit(true) -> 1;
bit(false) -> 0.

fields(Prefix, Avps) -> lists:flatmap(fun(Avp) -> field(Prefix, Avp) end, Avps).

field(Prefix, [#diameter_avp{name = Group} | Members]) ->
    fields([Prefix, atom_to_list(Group), "."], Members);
field(Prefix, #diameter_avp{name = Name} = Avp) ->
    [[Prefix, atom_to_list(Name), "=", text(Avp)]].

text(#diameter_avp{value = Number}) when is_integer(Number) ->
    integer_to_list(Number);
text(#diameter_avp{data = Data}) ->
    case lists:all(fun(Byte) -> Byte >= $\s andalso Byte =< $~ end, binary_to_list(Data)) of
        true -> Data;
        false -> ["0x", string:lowercase(binary:encode_hex(Data))]
    end.

print(Kind, Fields) -> io:put_chars(user, ["@", Kind, [["\t", Field] || Field <- Fields], "\n"]).

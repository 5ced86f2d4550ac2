%% The callbacks of a client, a very small home server and a relay.
-module(interop_application).
-include_lib("diameter/include/diameter.hrl").
-export([obey/1]).
-export([peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3,
         handle_answer/4, handle_error/4, handle_request/3]).

-define(PASSWORD, <<"wonderland">>).

obey(Order) ->
    [Command, Application | Words] = string:lexemes(Order, " "),
    Name = nasreq:msg_name(binary_to_integer(Command), true),
    Request = [Name | lists:foldl(fun add_word/2, #{}, Words)],
    case diameter:call(interop, binary_to_integer(Application), Request, [{timeout, 60000}]) of
        #diameter_packet{} = Answer -> interop_events:check("answer", Answer);
        Failure -> interop_events:complain(Failure)
    end.

add_word(Word, Avps) ->
    [Path, Text] = string:split(Word, "="),
    add([binary_to_atom(Name) || Name <- string:split(Path, ".")], Text, Avps).

add([Group, Member], Text, Avps) ->
    [Members] = maps:get(Group, Avps, [#{}]),
    Avps#{Group => [add([Member], Text, Members)]};
add(['CC-Request-Number' = Name], Text, Avps) ->
    Avps#{'AVP' => [{Name, value(Name, Text)}]};
add([Name], Text, Avps) ->
    Avps#{Name => maps:get(Name, Avps, []) ++ [value(Name, Text)]}.

value(_, <<"0x", Hex/binary>>) ->
    binary:decode_hex(Hex);
value(Name, Text) ->
    {Code, _, Vendor} = nasreq:avp_header(Name),
    {Name, Type} = nasreq:avp_name(Code, Vendor),
    case lists:member(Type, ['Unsigned32', 'Unsigned64', 'Enumerated']) of
        true -> binary_to_integer(Text);
        false -> Text
    end.

peer_up(_, {_, Capabilities}, State) -> link_changed(Capabilities, up, State).
peer_down(_, {_, Capabilities}, State) -> link_changed(Capabilities, down, State).

%% Each application hears of a link in turn; one report is enough. The state is the alias.
link_changed(#diameter_caps{origin_host = {_, Peer}}, Change, Id) ->
    lists:member(Id, [1, 16#ffffffff]) andalso interop_events:link(Peer, Change),
    Id.

pick_peer([Peer | _], _, _, _) -> {ok, Peer};
pick_peer([], _, _, _) -> false.

prepare_request(#diameter_packet{msg = [Name | #{} = Avps]}, _, {_, Capabilities}) ->
    {send, [Name | with_origin(Avps, Capabilities)]};
prepare_request(Relayed, _, _) ->
    {send, Relayed}.

prepare_retransmit(Packet, _, _) -> {send, Packet}.
handle_answer(Packet, _, _, _) -> Packet.
handle_error(Reason, _, _, _) -> {error, Reason}.

handle_request(_, _, {_, #diameter_caps{auth_application_id = {[16#ffffffff], _}}}) ->
    {relay, [{filter, realm}, {timeout, 60000}]};
handle_request(#diameter_packet{errors = [_ | _] = Errors}, _, _) ->
    interop_events:complain(Errors),
    discard;
handle_request(#diameter_packet{msg = [Name | Request]}, _, {_, Capabilities}) ->
    Repeated = maps:with(['Session-Id' | repeated(Name)], Request),
    Answer = maps:map(fun(_, Value) -> lists:flatten([Value]) end,
                      maps:merge(Repeated, outcome(Name, Request))),
    {reply, [answer_name(Name) | with_origin(Answer, Capabilities)]}.

answer_name('AAR') -> 'AAA';
answer_name('ACR') -> 'ACA';
answer_name('STR') -> 'STA'.

repeated('AAR') -> ['Auth-Application-Id', 'Auth-Request-Type'];
repeated('ACR') -> ['Acct-Application-Id', 'Accounting-Record-Type', 'Accounting-Record-Number'];
repeated('STR') -> [].

outcome('AAR', Request) ->
    case proves_password(Request) of
        true -> #{'Result-Code' => 2001, 'Framed-IP-Address' => <<10, 64, 0, 7>>};
        false -> #{'Result-Code' => 4001}
    end;
outcome(_, _) ->
    #{'Result-Code' => 2001}.

proves_password(#{'CHAP-Auth' := [Chap], 'CHAP-Challenge' := [Challenge]}) ->
    #{'CHAP-Ident' := Ident, 'CHAP-Response' := [Response]} = Chap,
    Response == erlang:md5([Ident, ?PASSWORD, Challenge]);
proves_password(Request) ->
    maps:get('User-Password', Request, []) == [?PASSWORD].

with_origin(Avps, #diameter_caps{origin_host = {Host, _}, origin_realm = {Realm, _}}) ->
    Avps#{'Origin-Host' => [Host], 'Origin-Realm' => [Realm]}.

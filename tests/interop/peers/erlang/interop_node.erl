%% Starts the service that erlang.conf describes, and follows orders.
-module(interop_node).
-export([main/0]).

main() ->
    {ok, [Settings]} = file:consult("erlang.conf"),
    #{transport := Transport, port := Port, dials := Dials} = Settings,
    {ok, Address} = inet:parse_address(maps:get(address, Settings)),
    is_atom(Transport) orelse ssl:start(),
    ok = diameter:start(),
    ok = diameter:start_service(interop, service(Settings)),
    Listener = add_transport(listen, [{ip, Address}, {port, Port}, {reuseaddr, true}]
                                     ++ security(Transport, listen, Settings), Settings),
    wait_until_listening(module(Transport), Listener),
    [add_transport(connect, [{raddr, Address}, {rport, Theirs}]
                            ++ security(Transport, {connect, Name}, Settings), Settings)
     || {Name, Theirs} <- Dials],
    io:put_chars("@ready\n"),
    spawn(fun() ->
        {ok, Orders} = file:open("orders", [read, raw, binary]),
        follow(Orders, <<>>)
    end).

%% Arities are not checked in what we send, so that an order can be a faulty request.
service(#{role := Role, identity := Identity, realm := Realm}) ->
    {Advertised, Dictionaries} = applications(Role),
    [{'Origin-Host', Identity}, {'Origin-Realm', Realm}, {'Vendor-Id', 0}, {'Product-Name', "OTP"},
     {decode_format, map}, {string_decode, false}, {strict_mbit, true}, {strict_arities, decode}
     | Advertised]
    ++ [{application, [{alias, Dictionary:id()}, {dictionary, Dictionary},
                       {module, interop_application}, {answer_errors, callback}]}
        || Dictionary <- [diameter_gen_base_rfc6733 | Dictionaries]].

applications(relay) ->
    {[{'Auth-Application-Id', [16#ffffffff]}], [diameter_gen_relay]};
applications(_) ->
    {[{'Auth-Application-Id', [1]}, {'Acct-Application-Id', [1, 3]}],
     [nasreq, diameter_gen_acct_rfc6733]}.

add_transport(Kind, Socket, #{transport := Transport, watchdog := Seconds}) ->
    Tap = {message_cb, fun interop_events:tap/2},
    {ok, Reference} = diameter:add_transport(interop, {Kind,
        [{transport_module, module(Transport)}, {transport_config, [Tap | Socket]},
         {watchdog_timer, Seconds * 1000} | [{connect_timer, 1000} || Kind == connect]]}),
    Reference.

module(sctp) -> diameter_sctp;
module(_) -> diameter_tcp.

security(Clear, _, _) when is_atom(Clear) ->
    [];
security({tls, Version}, End, #{identity := Identity}) ->
    [{ssl_options, true}, {versions, [Version]}, {verify, verify_peer}, {cacertfile, "pki/ca.pem"},
     {certfile, "pki/" ++ Identity ++ ".pem"}, {keyfile, "pki/" ++ Identity ++ ".key"},
     case End of
         listen -> {fail_if_no_peer_cert, true};
         {connect, Name} -> {server_name_indication, Name}
     end].

wait_until_listening(Module, Reference) ->
    case Module:ports(Reference) of
        [] -> timer:sleep(10), wait_until_listening(Module, Reference);
        _ -> ok
    end.

follow(Orders, Unread) ->
    case binary:split(Unread, <<"\n">>) of
        [Order, Rest] ->
            interop_application:obey(Order),
            follow(Orders, Rest);
        _ ->
            case file:read(Orders, 4096) of
                {ok, More} -> follow(Orders, <<Unread/binary, More/binary>>);
                eof -> timer:sleep(10), follow(Orders, Unread)
            end
    end.

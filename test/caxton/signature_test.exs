defmodule Caxton.SignatureTest do
  use Caxton.Case, async: true

  alias Caxton.Signature

  doctest Signature

  setup do
    {public, secret} = Signature.generate_key()

    %{
      secret: secret,
      name:
        agent!("export const onMessage = (msg) => msg.content",
          policy: [signed_by: [public]],
          max_mailbox: 1
        )
    }
  end

  test "what is unsigned, changed, meant for another or signed by another is refused", %{
    name: name,
    secret: secret
  } do
    {_public, other_secret} = Signature.generate_key()
    signed = Signature.sign_message(name, [content: %{pay: 1}, params: %{a: 1}], secret)

    for message <- [
          [content: 1],
          %{signed | content: %{pay: 2}},
          %{signed | performative: :inform},
          %{signed | reply_to: "thief"},
          put_in(signed.params["a"], 2),
          update_in(signed.params["signature"], &("9" <> &1)),
          Signature.sign_message("another", [], secret),
          Signature.sign_message(name, [], other_secret)
        ],
        do: assert({:error, %{reason: :unauthorized}} = Agent.send(name, message))

    assert Enum.count(
             Task.async_stream(1..8, fn _ -> Agent.ask(name, signed) end),
             &match?({:ok, {:ok, _}}, &1)
           ) == 1
  end

  test "a message that was not delivered can be sent again", %{name: name, secret: secret} do
    [one, two] = for n <- 1..2, do: Signature.sign_message(name, [content: n], secret)
    Agent.suspend(name)

    assert :ok = Agent.send(name, one)
    assert {:error, %{reason: :mailbox_full}} = Agent.send(name, two)

    Agent.resume(name)
    assert_receive {:caxton, %{content: 1}}
    assert {:ok, %{content: 2}} = Agent.ask(name, two)
  end

  test "the documented form can be signed with no code of ours, for five minutes at most", %{
    name: name,
    secret: secret
  } do
    send = fn seconds ->
      expiry = System.os_time(:second) + seconds
      nonce = "n#{System.unique_integer([:positive])}"

      text =
        ~s(["caxton-message-1",#{expiry},"#{nonce}","#{name}","request",{"a":[1,0.5],"b":"é"},{"protocol":"p"}])

      bytes =
        Base.url_encode64(:crypto.sign(:eddsa, :none, text, [Base.decode64!(secret), :ed25519]),
          padding: false
        )

      Agent.ask(name,
        content: %{"b" => "é", a: [1.0, 0.5]},
        protocol: "p",
        params: %{signature: "#{expiry}.#{nonce}.#{bytes}"}
      )
    end

    assert {:ok, _reply} = send.(60)
    assert {:error, %{detail: "its signature has expired"}} = send.(-1)
    assert {:error, %{detail: "a message's signature may last five" <> _}} = send.(400)
  end
end

defmodule Mix.Tasks.Caxton.Send do
  @shortdoc "Sends a message to an agent on a server"

  @moduledoc """
  Sends one message.

      mix caxton.send --to echo --content '{"n": 1}' --wait-reply

    * `--content JSON`, or `--content @FILE`.
    * `--performative` is `request` by default, and `--conversation` gives the conversation's id.
    * `--wait-reply` prints the reply. A `failure`, `refuse` or `not-understood` is printed too,
      and the exit status is then 1.
    * `--timeout 5s` is how long to wait for the reply, or for a durable receiver's store.
    * `--idempotency-key KEY` makes it [safe to send again](http-api.md#idempotency-keys).
    * `--key FILE` signs the message, with a key from `mix caxton.sign --generate`.

  #{Mix.Caxton.Client.docs()}
  """

  use Mix.Task

  alias Caxton.Message.Guest
  alias Mix.Caxton.{CLI, Client}

  @switches [
    to: :string,
    content: :string,
    performative: :string,
    conversation: :string,
    wait_reply: :boolean,
    timeout: :string,
    idempotency_key: :string,
    key: :string
  ]
  @usage {0..0, "--to NAME --content JSON [--wait-reply]"}

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: CLI.run(__MODULE__, args, @switches, @usage, &perform/2)

  defp perform(opts, []) do
    to = CLI.need!(opts, :to)
    timeout = CLI.duration!(opts, :timeout, "5s")

    fields = %{
      content: CLI.data!(opts, :content),
      performative: opts[:performative],
      conversation_id: conversation_id(opts)
    }

    body = fields |> sign(to, opts[:key]) |> Map.merge(%{to: to, timeout: timeout})
    request = [body: body, timeout: timeout, headers: headers!(opts[:idempotency_key])]
    if opts[:wait_reply], do: ask(opts, request), else: post(opts, request)
  end

  # The server chooses an id that stays the same for a repeat, but cannot add one to a signed message.
  defp conversation_id(opts) do
    cond do
      opts[:conversation] -> opts[:conversation]
      opts[:key] -> Caxton.Native.uuid()
      true -> nil
    end
  end

  defp headers!(nil), do: []

  defp headers!(key) do
    if key =~ ~r/\A[!-~]{1,255}\z/ do
      [{"idempotency-key", key}]
    else
      CLI.fail!(
        :usage,
        "--idempotency-key takes 1 to 255 ASCII characters, with no spaces or control characters"
      )
    end
  end

  defp post(opts, request) do
    result = Client.request!(:post, ["messages"], request)
    CLI.print(opts, result, "Sent in #{result["conversation_id"]}")
  end

  defp ask(opts, request) do
    reply = Client.request!(:post, ["messages", "ask"], request)
    performative = reply["performative"]
    heading = "#{performative} from #{reply["sender"]} in #{reply["conversation_id"]}"
    CLI.print(opts, reply, [heading, CLI.json(reply["content"])])

    if performative in ~w(failure refuse not-understood) do
      CLI.quit!(:failed, "the reply is a #{performative}")
    end
  end

  defp sign(fields, _to, nil = _key_path), do: fields

  defp sign(fields, to, key_path) do
    Guest.fields(Caxton.Signature.sign_message(to, fields, CLI.key!(key_path)))
  rescue
    error in ArgumentError -> CLI.fail!(:usage, error.message)
  end
end

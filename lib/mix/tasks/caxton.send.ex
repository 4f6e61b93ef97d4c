defmodule Mix.Tasks.Caxton.Send do
  @shortdoc "Sends a message to an agent on a server"

  @moduledoc """
  Sends one message.

      mix caxton.send --to echo --content '{"n": 1}' --wait-reply

    * `--content JSON`, or `--content @FILE`.
    * `--performative` is `request` by default, and `--conversation` gives the conversation's id.
    * `--wait-reply` prints the reply, and `--timeout 5s` is how long to wait. A `failure`,
      `refuse` or `not-understood` is printed too, and the exit status is then 1.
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
      conversation_id: opts[:conversation] || Caxton.Native.uuid()
    }

    body = fields |> sign(to, opts[:key]) |> Map.put(:to, to)
    if opts[:wait_reply], do: ask(opts, body, timeout), else: post(opts, body)
  end

  defp post(opts, body) do
    result = Client.request!(:post, ["messages"], body: body)
    CLI.print(opts, result, "Sent in #{body.conversation_id}")
  end

  defp ask(opts, body, timeout) do
    body = Map.put(body, :timeout, timeout)
    reply = Client.request!(:post, ["messages", "ask"], body: body, timeout: timeout)
    performative = reply["performative"]
    heading = "#{performative} from #{reply["sender"]} in #{body.conversation_id}"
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

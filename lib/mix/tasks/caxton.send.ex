defmodule Mix.Tasks.Caxton.Send do
  @shortdoc "Sends a message to an agent on a server"

  @moduledoc """
  Sends one message.

      mix caxton.send --to echo --content '{"n": 1}' --wait-reply

    * `--content JSON`, or `--content @FILE`.
    * `--performative` is `request` by default, and `--conversation` gives the conversation's id.
    * `--wait-reply` prints the reply, and `--timeout 5s` is how long to wait. A `failure`, `refuse` or
      `not-understood` is printed too, and the status is then 1.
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

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args),
    do:
      CLI.run(
        __MODULE__,
        args,
        @switches,
        {0..0, "--to NAME --content JSON [--wait-reply]"},
        &post/2
      )

  defp post(opts, []) do
    {to, timeout} = {CLI.need!(opts, :to), CLI.duration!(opts, :timeout, "5s")}

    fields = %{
      content: CLI.data!(opts, :content),
      performative: opts[:performative],
      conversation_id: opts[:conversation] || Caxton.Native.uuid()
    }

    body =
      Map.put(if(opts[:key], do: sign(to, fields, CLI.key!(opts[:key])), else: fields), :to, to)

    if opts[:wait_reply] do
      reply =
        Client.request!(:post, ["messages", "ask"],
          body: Map.put(body, :timeout, timeout),
          timeout: timeout
        )

      CLI.print(opts, reply, [
        "#{reply["performative"]} from #{reply["sender"]} in #{fields.conversation_id}",
        CLI.json(reply["content"])
      ])

      if reply["performative"] in ~w(failure refuse not-understood),
        do: CLI.quit!(:failed, "the reply is a #{reply["performative"]}")
    else
      CLI.print(
        opts,
        Client.request!(:post, ["messages"], body: body),
        "Sent in #{fields.conversation_id}"
      )
    end
  end

  defp sign(to, fields, key) do
    Guest.fields(Caxton.Signature.sign_message(to, fields, key))
  rescue
    error in ArgumentError -> CLI.fail!(:usage, error.message)
  end
end

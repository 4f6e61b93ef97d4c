defmodule Mix.Tasks.Caxton.Sign do
  @shortdoc "Makes a signing key, or signs a deployment"

  @moduledoc """
  Makes an Ed25519 key and prints its public half, or prints the signature of a deployment. It needs no server.

      mix caxton.sign --generate release.key
      mix caxton.sign echo.wasm --name echo --key release.key --tool weather --expires 2h

  Give the signature to `mix caxton.deploy --signature`, with the same `--name`, `--tenant`, `--tool`, `--mobility` and
  `--exported`. For a reload, sign with those that the agent has, and give `deploy` none of them. Until it
  expires, in an hour by default, it can be used again.

  #{Mix.Caxton.CLI.docs()}
  """

  use Mix.Task

  alias Caxton.Signature
  alias Mix.Caxton.{CLI, PrivateFile}

  @switches [
    generate: :string,
    key: :string,
    name: :string,
    tenant: :string,
    tool: :keep,
    mobility: :keep,
    exported: :boolean,
    expires: :string
  ]

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args),
    do:
      CLI.run(
        __MODULE__,
        args,
        @switches,
        {0..1, "FILE --name NAME --key KEYFILE | --generate KEYFILE"},
        &sign/2
      )

  defp sign(opts, []) do
    {path, {public, secret}} = {CLI.need!(opts, :generate), Signature.generate_key()}
    if File.exists?(path), do: CLI.fail!(:usage, "#{path} exists, and is left as it is")
    PrivateFile.write!(path, secret <> "\n")
    CLI.print(opts, %{public_key: public}, public)
  rescue
    error in File.Error ->
      CLI.fail!(:usage, "cannot write #{opts[:generate]}: #{:file.format_error(error.reason)}")
  end

  defp sign(opts, [path]) do
    grants =
      [tools: Keyword.get_values(opts, :tool), mobility: Keyword.get_values(opts, :mobility)] ++
        Keyword.take(opts, [:tenant, :exported])

    terms = [
      name: CLI.need!(opts, :name),
      expires_in: max(CLI.duration!(opts, :expires, "1h"), 1)
    ]

    signature =
      Signature.sign_deployment(CLI.read!(path), CLI.key!(CLI.need!(opts, :key)), terms ++ grants)

    CLI.print(opts, %{signature: signature}, signature)
  end
end

defmodule Mix.Tasks.Caxton.Sign do
  @shortdoc "Makes a signing key, or signs a deployment"

  @moduledoc """
  Makes an Ed25519 key and prints its public key, or prints the signature of a deployment. It
  needs no server.

      mix caxton.sign --generate release.key
      mix caxton.sign echo.wasm --name echo --key release.key --tool weather --expires 2h

  Give the signature to `mix caxton.deploy --signature`, with the same `--name`, `--tenant`,
  `--tool`, `--fetch`, `--mobility` and `--exported`. For a reload, sign with the values that the agent
  already has, and give `deploy` only the name.

  A signature can be used again until it expires, which is after an hour by default.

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
    fetch: :string,
    mobility: :keep,
    exported: :boolean,
    expires: :string
  ]
  @usage {0..1, "FILE --name NAME --key KEYFILE | --generate KEYFILE"}

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: CLI.run(__MODULE__, args, @switches, @usage, &perform/2)

  defp perform(opts, []), do: generate(opts, CLI.need!(opts, :generate))
  defp perform(opts, [path]), do: sign(opts, path)

  defp generate(opts, path) do
    if File.exists?(path), do: CLI.fail!(:usage, "#{path} exists, and is left as it is")
    {public, secret} = Signature.generate_key()
    PrivateFile.write!(path, secret <> "\n")
    CLI.print(opts, %{public_key: public}, public)
  rescue
    error in File.Error ->
      CLI.fail!(:usage, "cannot write #{path}: #{:file.format_error(error.reason)}")
  end

  defp sign(opts, path) do
    terms = [
      name: CLI.need!(opts, :name),
      expires_in: max(CLI.duration!(opts, :expires, "1h"), 1),
      tools: Keyword.get_values(opts, :tool),
      mobility: Keyword.get_values(opts, :mobility)
    ]

    terms = terms ++ Keyword.take(opts, [:tenant, :fetch, :exported])
    code = CLI.read!(path)
    key = CLI.key!(CLI.need!(opts, :key))
    signature = Signature.sign_deployment(code, key, terms)
    CLI.print(opts, %{signature: signature}, signature)
  end
end

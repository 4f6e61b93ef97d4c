defmodule Mix.Tasks.Caxton.Certs do
  @shortdoc "Makes and renews certificates for mutual TLS"

  @moduledoc """
  Makes a certificate authority unless there is one, and a certificate for each name.

      mix caxton.certs app@10.0.0.1 app@db.internal
      mix caxton.certs --renew

    * `--dir` is where they go, `certs` by default. Keep it out of version control.
    * `--days` is how long a certificate lasts, 90 by default. The authority lasts ten years.
    * `--renew` replaces the named certificates, or with no name all of them, and extends the authority.

  | File | Holds | Goes to |
  |---|---|---|
  | `ca.key` | The authority's key | Nowhere |
  | `ca.crt` | Its certificate | Every node |
  | `NAME.pem` | A certificate and its key | That node |
  | `NAME.conf` | Its `-ssl_dist_optfile`, naming those two by their paths here | That node |

  A name is a node's, a host's, or a client's of the [HTTP API](http-api.md). [Cluster](cluster.md#mutual-tls) has the
  flags.
  """

  use Mix.Task

  alias Caxton.Cluster.Certificates
  alias Mix.Caxton.PrivateFile

  @authority_days 3_650

  @impl true
  @spec run([String.t()]) :: :ok
  def run(args), do: Mix.Caxton.CLI.unless_help(__MODULE__, args, &perform/1)

  defp perform(args) do
    {opts, names} =
      OptionParser.parse!(args, strict: [dir: :string, days: :integer, renew: :boolean])

    {dir, days, renew?} =
      {Path.expand(opts[:dir] || "certs"), opts[:days] || 90, opts[:renew] == true}

    if days not in 1..@authority_days,
      do: Mix.raise("--days must be from 1 to #{@authority_days}, got: #{days}")

    if names == [] and not renew?, do: Mix.raise("usage: mix caxton.certs NAME... | --renew")

    for name <- names do
      if not (name =~ ~r/\A(\w[\w.-]*@)?[\w:][\w.:-]*\z/ and byte_size(name) <= 64),
        do: Mix.raise("#{inspect(name)} is not a node or host name of at most 64 characters")

      if File.exists?(Path.join(dir, name <> ".pem")) and not renew?,
        do: Mix.raise("#{name} has a certificate; to replace it, add --renew")
    end

    authority = authority(dir, renew?)
    Enum.each(if(names == [], do: issued(dir), else: names), &issue(dir, authority, &1, days))
  end

  defp issued(dir),
    do:
      for(file <- Enum.sort(File.ls!(dir)), Path.extname(file) == ".pem", do: Path.rootname(file))

  defp authority(dir, renew?) do
    path = Path.join(dir, "ca.key")

    case {File.read(path), renew? or File.exists?(Path.join(dir, "ca.crt"))} do
      {{:ok, pair}, _expected?} ->
        with extended <- extend(path, pair), do: if(renew?, do: save(dir, extended), else: pair)

      {{:error, :enoent}, false} ->
        save(dir, Certificates.authority(nil, @authority_days))

      {{:error, reason}, _expected?} ->
        Mix.raise("cannot read the authority #{path}: #{:file.format_error(reason)}")
    end
  end

  defp extend(path, pair) do
    Certificates.authority(pair, @authority_days)
  rescue
    _damaged -> Mix.raise("#{path} does not hold an authority's certificate and key")
  end

  defp save(dir, pair) do
    File.mkdir_p!(dir)
    PrivateFile.write!(Path.join(dir, "ca.key"), pair)
    PrivateFile.write!(Path.join(dir, "ca.crt"), Certificates.public(pair))
    File.chmod!(Path.join(dir, "ca.crt"), 0o644)
    pair
  end

  defp issue(dir, authority, name, days) do
    [pem, conf, ca] = Enum.map([name <> ".pem", name <> ".conf", "ca.crt"], &Path.join(dir, &1))
    PrivateFile.write!(pem, Certificates.issue(authority, name, days))

    both = [
      certfile: to_charlist(pem),
      cacertfile: to_charlist(ca),
      verify: :verify_peer,
      versions: [:"tlsv1.3"]
    ]

    terms = [server: both ++ [fail_if_no_peer_cert: true], client: both]
    # It may have been edited.
    if name =~ "@" and not File.exists?(conf),
      do:
        File.write!(
          conf,
          :unicode.characters_to_binary(:io_lib.format(~c"%% coding: utf-8~n~tp.~n", [terms]))
        )

    Mix.shell().info("Wrote #{Path.relative_to_cwd(pem)}, good for #{days} days")
  end
end

Code.require_file("mix/compile_nif.exs", __DIR__)

defmodule Caxton.MixProject do
  use Mix.Project

  @version "0.1.0"

  # These two files are filled only in a release. A checkout has no Hex dependencies, and builds
  # the NIF with cargo.
  @release? __DIR__ |> Path.join("checksum-Elixir.Caxton.Native.exs") |> File.read!() =~ "sha256:"
  @source_url __DIR__ |> Path.join("SOURCE_URL") |> File.read!() |> String.trim()

  @crates ~w(caxton_fipa caxton_http caxton_intl caxton_jwt caxton_nif caxton_sandbox caxton_schema caxton_sqlite
             caxton_tenants caxton_wire)
  @guides ~w(phoenix javascript snippets intl agents protocols state tenants cluster jade tools
             kinds tasks fetch mcp-server languages abi plugins testing operations http-api security
             performance architecture engine formats releasing)

  def project do
    precompiled? = @release? and System.get_env("CAXTON_BUILD") not in ["1", "true"]

    [
      app: :caxton_ex,
      name: "Caxton",
      version: @version,
      description:
        "Runs untrusted code as supervised agents, " <>
          "each message in a fresh, capped WebAssembly instance.",
      elixir: "~> 1.14",
      compilers: compilers(precompiled?),
      elixirc_paths: elixirc_paths(Mix.env()),
      deps: deps(),
      package: package(),
      docs: docs(),
      caxton_nif: [
        crates: @crates,
        precompiled?: precompiled?,
        base_url: "#{@source_url}/releases/download/v#{@version}"
      ]
    ] ++ allow_undefined([:eredis])
  end

  def application do
    [
      mod: {Caxton.Application, []},
      extra_applications: [:crypto, :inets, :logger, :public_key, :ssl]
    ]
  end

  defp compilers(true = _precompiled?), do: Mix.compilers()
  defp compilers(false), do: [:caxton_nif | Mix.compilers()]

  defp elixirc_paths(:test), do: ["lib", "test/support"]
  defp elixirc_paths(_env), do: ["lib"]

  # The tests use database drivers that are not dependencies. Elixir 1.14 warns about that unless
  # they are under `:xref`, and Elixir 1.20 deprecates `:xref`.
  defp allow_undefined(modules) do
    if Version.match?(System.version(), "~> 1.14.0") do
      [xref: [exclude: modules]]
    else
      [elixirc_options: [no_warn_undefined: modules]]
    end
  end

  defp deps do
    if @release? do
      [
        {:rustler_precompiled, "~> 0.8"},
        {:telemetry, "~> 1.0"},
        {:rustler, "~> 0.36", optional: true},
        {:plug, "~> 1.14", optional: true},
        {:ex_doc, "~> 0.34", only: :dev, runtime: false}
      ]
    else
      []
    end
  end

  defp package do
    files =
      ~w(lib mix/compile_nif.exs mix.exs checksum-Elixir.Caxton.Native.exs SOURCE_URL README.md
         LICENSE docs priv/caxton_engine.wasm priv/caxton_typescript.wasm priv/javy_plugin.wasm
         priv/dashboard priv/openapi.json sdk native/Cargo.toml native/Cargo.lock native/caxton_engine
         native/caxton_javy)

    crate_files =
      for crate <- @crates, part <- ["Cargo.toml", "src"], do: "native/#{crate}/#{part}"

    [
      licenses: ["MIT"],
      links: if(@source_url == "", do: %{}, else: %{"Source" => @source_url}),
      files: files ++ crate_files
    ]
  end

  defp docs do
    [
      main: "readme",
      source_url: if(@source_url != "", do: @source_url),
      source_ref: "v#{@version}",
      extras: ["README.md" | Enum.map(@guides, &"docs/#{&1}.md")] ++ ["LICENSE"],
      # The README and the guides reach the images by different paths.
      assets: %{"docs/images" => "images", "./docs/images" => "docs/images"},
      groups_for_modules: [
        Errors: ~r/Error$/,
        Sandbox: [
          Caxton,
          Caxton.CodeMode,
          Caxton.Encoder,
          Caxton.Module,
          Caxton.Result,
          Caxton.Runtime,
          Caxton.Tenant
        ],
        Stores: ~r/^Caxton\.Store/,
        Toolchains: [Caxton.Toolchain],
        Tools: ~r/^Caxton\.Tool/,
        FIPA: ~r/^Caxton\.FIPA/,
        Operations: ~r/^Caxton\.(API|Audit|History|Plug|Signature|Telemetry)/,
        Agents: ~r/^Caxton\./
      ]
    ]
  end
end

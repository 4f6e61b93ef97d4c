defmodule Caxton.HTTP.Fetch.Policy do
  @moduledoc false
  # The option `fetch:`, and what it says about a URL or an address. docs/fetch.md describes it.

  alias Caxton.{HTTP, Native, Options}
  alias Caxton.HTTP.Addresses

  @options [
             allow: [required: true, type: {:custom, __MODULE__, :validate_allow}],
             allow_private: [type: {:list, {:custom, Addresses, :parse_range}}, default: []],
             headers: [type: :any, default: %{}],
             max_requests: [type: :count, default: 50],
             max_response: [type: :count, default: 8 * 1024 * 1024],
             via: [type: {:fun, 1}],
             resolver: [type: {:fun, 1}]
           ] ++ HTTP.options()

  # The headers hold credentials.
  @derive {Inspect, only: [:allow]}
  defstruct Keyword.keys(@options)

  @type rule ::
          :public
          | {:host | :subdomains, scheme :: String.t(), host :: String.t(), :inet.port_number()}

  @typedoc "`headers` is behind a function, so that no crash report prints it."
  @type t :: %__MODULE__{
          allow: [rule()],
          allow_private: [Addresses.range()],
          headers: (() -> [{rule(), [{String.t(), String.t() | (() -> String.t())}]}]),
          max_requests: pos_integer(),
          max_response: pos_integer(),
          via: (map() -> term()) | nil,
          resolver: (String.t() -> term()) | nil,
          cacertfile: String.t() | nil
        }

  @rule ~s(:public, a host such as "api.example" or "*.example", or an origin such as "http://a.example:8080")

  @doc "Raises for a wrong option, with a message that shows no header's value."
  @spec validate(term()) :: {:ok, t() | nil}
  def validate(nil), do: {:ok, nil}
  def validate(%__MODULE__{} = policy), do: {:ok, policy}

  def validate(given) do
    if not Keyword.keyword?(given) do
      raise ArgumentError,
            ~s(a policy for fetch must be a keyword list, such as [allow: ["api.example"]])
    end

    opts = Options.complete!(given, @options)
    headers = headers!(opts.headers, opts.allow)
    {:ok, struct!(__MODULE__, %{opts | headers: fn -> headers end})}
  end

  @spec validate_allow(term()) :: {:ok, [rule()]} | {:error, String.t()}
  def validate_allow(:public), do: {:ok, [:public]}

  def validate_allow(entries),
    do: Options.cast({:list, {:custom, __MODULE__, :parse_rule}}, entries)

  @spec parse_rule(term()) :: {:ok, rule()} | {:error, String.t()}
  def parse_rule(:public), do: {:ok, :public}

  def parse_rule(text) when is_binary(text) do
    # Nothing may follow the port, because a path would look like a limit and be none.
    pattern = ~r"\A(https?://)?(\*\.)?((?:[^/?#@*:\\\s]+|\[[0-9a-f:.]+\])(?::\d+)?)/?\z"i

    with true <- String.valid?(text),
         [_all, scheme, wildcard, authority] <- Regex.run(pattern, text),
         origin = if(scheme == "", do: "https://", else: scheme) <> authority,
         %{} = url <- Native.parse_url(origin, nil) do
      {:ok, {if(wildcard == "", do: :host, else: :subdomains), url.scheme, url.host, url.port}}
    else
      _invalid -> {:error, @rule}
    end
  end

  def parse_rule(_other), do: {:error, @rule}

  @spec allows?(t(), Native.url()) :: boolean()
  def allows?(policy, url), do: Enum.any?(policy.allow, &matches?(&1, url))

  @doc "Whether an entry other than `:public` allows the URL."
  @spec names?(t(), Native.url()) :: boolean()
  def names?(policy, url), do: Enum.any?(policy.allow -- [:public], &matches?(&1, url))

  @spec reaches?(t(), :inet.ip_address()) :: boolean()
  def reaches?(policy, ip) do
    Enum.any?(policy.allow_private, &Addresses.in_range?(ip, &1)) or Addresses.public?(ip)
  end

  @doc "Returns the headers that the host adds to a request for this URL."
  @spec headers(t(), Native.url()) :: HTTP.headers()
  def headers(policy, url) do
    for {rule, headers} <- policy.headers.(), matches?(rule, url), {name, value} <- headers do
      {name, if(is_function(value, 0), do: value.(), else: value)}
    end
  end

  defp matches?(:public, url), do: url.scheme == "https" and url.port == 443

  defp matches?({kind, scheme, host, port}, %{scheme: scheme, port: port} = url) do
    if kind == :host, do: url.host == host, else: String.ends_with?(url.host, "." <> host)
  end

  defp matches?(_rule, _url), do: false

  defp headers!(given, allow) when is_map(given) or is_list(given) do
    Enum.map(given, fn
      {entry, headers} when is_list(headers) or is_map(headers) ->
        {rule!(entry, allow), Enum.map(headers, &header!/1)}

      _other ->
        bad_headers!()
    end)
  end

  defp headers!(_other, _allow), do: bad_headers!()

  # With `:public`, a guest could send the headers to any server of its own.
  defp rule!(entry, allow) do
    with {:ok, {_kind, scheme, host, port} = rule} <- parse_rule(entry),
         url = %{scheme: scheme, host: host, port: port},
         true <- rule in allow or Enum.any?(allow, &matches?(&1, url)) do
      rule
    else
      _other ->
        raise ArgumentError,
              "the option :headers has #{Options.show(entry)}, which is not a host that :allow covers"
    end
  end

  defp header!({name, value})
       when (is_binary(name) or is_atom(name)) and (is_binary(value) or is_function(value, 0)) do
    {name |> to_string() |> String.downcase(:ascii), value}
  end

  defp header!(_other), do: bad_headers!()

  @spec bad_headers!() :: no_return()
  defp bad_headers! do
    raise ArgumentError,
          "the option :headers must map entries of :allow to lists of {name, value}, " <>
            "where a value is a string or a function of no arguments"
  end
end

defmodule Caxton.Web.Dashboard do
  @moduledoc false
  # Serves priv/dashboard as one page. The page's content security policy lets nothing run or load
  # except its own script and style.

  alias Caxton.Web.Response

  [html, style, script] =
    for file <- ~w(index.html dashboard.css dashboard.js) do
      path = Path.expand("../../../priv/dashboard/#{file}", __DIR__)
      @external_resource path
      File.read!(path)
    end

  hash = fn text -> "'sha256-#{Base.encode64(:crypto.hash(:sha256, text))}'" end

  directives = [
    "default-src 'none'",
    "connect-src 'self'",
    "img-src data:",
    "style-src #{hash.(style)}",
    "script-src #{hash.(script)}",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'"
  ]

  @headers [{"content-security-policy", Enum.join(directives, "; ")}]

  @page html
        |> String.replace("<!-- style -->", "<style>#{style}</style>")
        |> String.replace("<!-- script -->", ~s(<script type="module">#{script}</script>))

  @spec page(pos_integer()) :: Response.t()
  def page(status), do: Response.new(status, "text/html; charset=utf-8", @page, @headers)
end
